"""The paper's radii, step-size conditions, schedules and bounds. They cover `method: paper` only.

Signals are assumed to lie in [0, 1]. Where the paper says "for a universal constant", that constant is an
argument: `large` for its C and `small` for its c. With both at 1 the results give orders, not guarantees.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass


def multiplier_cap(horizon: int, actions: int, slater_margin: float) -> float:
    """Return λ_max = 2H log(e|A|) / ξ, which the regularised saddle never reaches."""
    if slater_margin <= 0:
        raise ValueError(f"the Slater margin must be positive, found {slater_margin}")
    return 2 * horizon * (1 + math.log(actions)) / slater_margin


@dataclass(frozen=True)
class Instance:
    """The sizes that the results depend on.

    Attributes:
        critic_dim, actor_dim: The widths of the two feature maps.
        kappa, actor_bias: κ_G of the coreset, and how well the actor can follow the critic (ε_bias).
    """

    horizon: int
    actions: int
    constraints: int
    slater_margin: float
    critic_dim: int
    actor_dim: int
    kappa: float = 0.0
    actor_bias: float = 0.0

    @property
    def cap(self) -> float:
        return multiplier_cap(self.horizon, self.actions, self.slater_margin)

    @property
    def log_actions(self) -> float:
        """log(e|A|)."""
        return 1 + math.log(self.actions)

    @property
    def actor_error(self) -> float:
        """ε_act: the KL progress that LinearFit can lose, per unit of step size."""
        return 2 * (self.kappa + 1) * self.actor_bias

    def payoff_bound(self, tau: float) -> float:
        """The most that one step's scalarised payoff averages."""
        return 1 + self.constraints * self.cap + tau * math.log(self.actions)


@dataclass(frozen=True)
class Parameters:
    """A run of `updates` iterates. `batch` is the episodes per update on-policy, and None off-policy."""

    tau: float
    step_size: float
    updates: int
    batch: int | None


def log_factor(instance: Instance, run: Parameters, delta: float, large: float = 1.0) -> float:
    """Return ι, the logarithm that the union bound over iterates, stages and covers leaves."""
    count = run.updates * instance.horizon * (instance.constraints + 1) * instance.actions * (1 + instance.cap)
    if run.batch is None:
        count *= (instance.critic_dim + instance.actor_dim) * (1 + instance.kappa + instance.actor_bias)
    else:
        count *= run.batch * instance.critic_dim
    return math.log(large * count / (delta * min(1.0, run.tau)))


def confidence_radii(instance: Instance, run: Parameters, delta: float, large: float = 1.0) -> tuple[float, float]:
    """Return the linear critic's bonus radius for the reward and utilities, and that for the entropy."""
    cover = instance.critic_dim**2 + instance.critic_dim + (instance.actor_dim if run.batch is None else 0)
    radius = large * instance.horizon * math.sqrt(cover * log_factor(instance, run, delta, large))
    return radius, radius * instance.log_actions


def oversampling(most_points: int, log_cover: float, delta: float, large: float = 1.0) -> float:
    """Return C_s · ℓ_M for StableBonus. `log_cover` is the log of the size of the function class's cover."""
    return large * (math.log(64 * most_points / delta) + 2 * log_cover)


def largest_step_size(instance: Instance, tau: float) -> float:
    """Return the largest η with ητ ≤ 1/4 and ηH(1 + Iλ_max + τ log|A|) ≤ 1/4, for 0 < τ ≤ 1."""
    if not 0 < tau <= 1:
        raise ValueError(f"the guarantees need 0 < tau <= 1, found {tau}")
    return 1 / (4 * max(tau, instance.horizon * instance.payoff_bound(tau)))


def local_norm_bound(instance: Instance, tau: float, large: float = 1.0) -> float:
    """Bound Σ π exp(ηQ) Q², for a step size within `largest_step_size`."""
    return large * (instance.horizon * (instance.payoff_bound(tau) + tau)) ** 2


def critic_error_bound(instance: Instance, run: Parameters, delta: float, large: float = 1.0) -> float:
    """Bound the linear critic's error β: at every update on-policy, and on average off-policy."""
    dim = instance.critic_dim
    rate = dim * (dim**2 + instance.actor_dim) / run.updates if run.batch is None else dim**3 / run.batch
    scale = large * instance.payoff_bound(run.tau) * instance.horizon**2
    return scale * math.sqrt(rate) * log_factor(instance, run, delta, large)


def initial_potential_bound(instance: Instance) -> float:
    """Bound Φ at the uniform policy with zero multipliers."""
    radius = instance.horizon * instance.log_actions / instance.slater_margin
    return instance.horizon * math.log(instance.actions) + radius**2 / 2


def potential_drift(instance: Instance, tau: float, step_size: float, local_norm: float, critic_error: float) -> float:
    """Return the most that one update adds to Φ after contracting it by 1 − ητ."""
    dual_slope_squared = instance.constraints * (instance.horizon + tau * instance.cap) ** 2
    second_order = step_size**2 / 2 * (instance.horizon * local_norm + dual_slope_squared)
    estimation = (1 + instance.constraints * instance.cap) * critic_error
    return second_order + step_size * (estimation + instance.horizon * instance.actor_error)


def potential_bound(initial: float, tau: float, step_size: float, drifts: Sequence[float]) -> float:
    """Bound Φ after one update per entry of `drifts`, for 0 < ητ ≤ 1."""
    damping = step_size * tau
    if not 0 < damping <= 1:
        raise ValueError(f"the bound needs 0 < step_size * tau <= 1, found {damping}")
    carried = sum((1 - damping) ** age * drift for age, drift in enumerate(reversed(drifts)))
    return math.exp(-damping * len(drifts)) * initial + carried


def gap_bounds(instance: Instance, tau: float, potential: float) -> tuple[float, float]:
    """Turn Φ into bounds on the reward gap and on each constraint's violation."""
    horizon, log = instance.horizon, math.log(instance.actions)
    distance = horizon**1.5 * math.sqrt(2 * potential)
    return distance + tau * horizon * log, distance + tau * horizon * (1 + tau * log) / instance.slater_margin


def regularisation(instance: Instance, accuracy: float, small: float = 1.0) -> float:
    """Return the τ that balances its own bias against the target accuracy and the actor's error."""
    horizon, margin, log = instance.horizon, instance.slater_margin, instance.log_actions
    for_actor = (horizon * margin / log) ** (2 / 3) * instance.actor_error ** (1 / 3)
    return min(1.0, small * max(margin * accuracy / (horizon * log), for_actor))


def on_policy_schedule(
    instance: Instance,
    accuracy: float,
    delta: float,
    *,
    small: float = 1.0,
    large: float = 1.0,
    complexity: float | None = None,
) -> Parameters:
    """Return parameters that reach `accuracy` with probability 1 − `delta` from fresh batches.

    Args:
        complexity: d_E³ · h_X for a general critic class. The default is the linear critic's d³.
    """
    tau = regularisation(instance, accuracy, small)
    step_size = small * tau * _precision(instance, accuracy) / instance.horizon**8
    updates = _updates(instance, accuracy, tau * step_size, large)
    size = instance.critic_dim**3 if complexity is None else complexity
    per_log = large * size * instance.horizon**14 / (tau * _precision(instance, accuracy)) ** 2

    def at(log: float) -> Parameters:
        return Parameters(tau, step_size, updates, math.ceil(per_log * log**2))

    return _settle(at, instance, delta, large)


def off_policy_schedule(
    instance: Instance,
    accuracy: float,
    delta: float,
    *,
    small: float = 1.0,
    large: float = 1.0,
    complexity: float | None = None,
) -> Parameters:
    """Return parameters that reach `accuracy` with probability 1 − `delta` from one episode an update.

    Args:
        complexity: d_E(d_E² · h_X + d_a) for a general critic class. The default is d(d² + d_a).
    """
    tau, dim = regularisation(instance, accuracy, small), instance.critic_dim
    size = dim * (dim**2 + instance.actor_dim) if complexity is None else complexity
    per_log = small * tau * _precision(instance, accuracy) ** 2 / (size * instance.horizon**14)

    def at(log: float) -> Parameters:
        step_size = per_log / (log**2 * _accuracy_log(instance, accuracy))
        return Parameters(tau, step_size, _updates(instance, accuracy, tau * step_size, large), None)

    return _settle(at, instance, delta, large)


def _precision(instance: Instance, accuracy: float) -> float:
    """(ξε / (I log(e|A|)))², which every schedule is a power of."""
    return (instance.slater_margin * accuracy / (instance.constraints * instance.log_actions)) ** 2


def _accuracy_log(instance: Instance, accuracy: float) -> float:
    horizon, log = instance.horizon, instance.log_actions
    return math.log(math.e + (horizon**4 * log + horizon**5 * (log / instance.slater_margin) ** 2) / accuracy**2)


def _updates(instance: Instance, accuracy: float, damping: float, large: float) -> int:
    return 1 + math.ceil(large * _accuracy_log(instance, accuracy) / damping)


def _settle(at: Callable[[float], Parameters], instance: Instance, delta: float, large: float) -> Parameters:
    """The parameters depend on ι and ι on their logarithm, so iterate to the fixed point."""
    run = at(1.0)
    for _ in range(20):
        run = at(log_factor(instance, run, delta, large))
    return run
