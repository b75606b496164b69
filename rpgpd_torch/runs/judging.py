"""Certifying any controller, with no run of its own."""

import copy
import secrets
from collections.abc import Sequence
from typing import Any

from rpgpd_torch.algorithms.settings import choose_device
from rpgpd_torch.certification.causes import Advice, Experience
from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.certification.logged import certify_on_logs
from rpgpd_torch.certification.route import Certifier, Trial
from rpgpd_torch.config.schema import CertificateConfig, Settings, validate
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.data.logs import Logs
from rpgpd_torch.envs.copies import EnvSource
from rpgpd_torch.envs.wrappers import Horizon, horizon_of
from rpgpd_torch.errors import InputError, require_memory, suggest
from rpgpd_torch.policy.controllers import name_of, require_fit, require_spaces
from rpgpd_torch.policy.policy import Policy
from rpgpd_torch.progress import Progress
from rpgpd_torch.runs.controllers import open_controller
from rpgpd_torch.sources.simulator import Problem, distinct, spaces_of
from rpgpd_torch.spaces.axes import boxes_of
from rpgpd_torch.spaces.description import describe_space
from rpgpd_torch.spaces.observations import Indexer
from rpgpd_torch.streams import Stream, stream

# The config keys that say how an environment is played.
PLAYING = (
    *("action_masks", "action_range", "independent_copies", "num_envs"),
    *("reward_weights", "skip_failures", "step_timeout"),
)
# What a step takes while its episode is played.
BYTES_PER_STEP = 1000
ADVICE = Advice("certify(..., episodes={episodes})", "")


def certify(
    controller: Any,
    env: EnvSource | Logs,
    constraints: Sequence[Constraint],
    *,
    baseline: Any = None,
    horizon: int | None = None,
    episodes: int | None = None,
    confidence: float = 0.95,
    seed: int | None = None,
    reward_range: tuple[float, float] | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Certificate:
    """Play fresh episodes with any controller, and judge every budget.

    With logs as the `env`, their held-out episodes are the evidence, and the logger is the baseline.

    Args:
        controller: A function of `observation` or of `observation, stage`; an object with `predict`; a class of
            either; a `Policy`; a run directory. Any but a policy plays one episode at a time.
        baseline: Another of those. The certificate's `improvement` then bounds the gain in return over it.
        episodes: Play exactly this many. By default the trial stops once the verdict is clear.
        seed: Repeats a trial. By default each call plays new episodes.
        reward_range: The least and the most that an episode can return. Without it the gain's bounds are approximate.
        settings: The config keys that say how an environment is played, such as `num_envs`.
    """
    for key in settings.keys() - set(PLAYING):
        hint = suggest(key, [*PLAYING, "baseline", "horizon", "episodes", "confidence", "seed", "reward_range"])
        raise InputError(f"certify has no argument '{key}'.{hint or ' Its settings are ' + ', '.join(PLAYING) + '.'}")
    chosen = validate(Settings, settings | {"horizon": horizon, "reward_range": reward_range, "seed": seed or 0})
    request = validate(CertificateConfig, {"episodes": episodes, "confidence": confidence})
    given = open_controller(controller, "controller"), open_controller(baseline, "baseline")
    if isinstance(env, Logs):
        unused = {"baseline": baseline} | settings
        for key in (key for key, value in unused.items() if value is not None):
            raise InputError(
                f"logs take no {key}: nothing is played, and all held-out episodes compare with the logger."
            )
        draws = seed if seed is None else chosen.seed
        options = chosen.horizon, request, draws, chosen.reward_range
        return certify_on_logs(given[0], env, distinct(constraints), *options)
    return judge(
        *given, env, constraints, chosen, request, seed if seed is None else chosen.seed, Progress(progress), ADVICE
    )


def judge(
    given: Any,
    baseline: Any,
    env: EnvSource,
    constraints: Sequence[Constraint],
    settings: Settings,
    request: CertificateConfig,
    seed: int | None,
    progress: Progress,
    advice: Advice,
) -> Certificate:
    """`given` and `baseline` have been opened. Of the `settings`, those on how to learn are ignored."""
    keys = {key: getattr(settings, key) for key in (*PLAYING, "reward_range")} | {"features": "mlp"}
    if isinstance(given, Policy):
        # It may be moved to a device.
        given, keys = copy.deepcopy(given), keys | _keys_of(given)
    is_stepped = baseline is not None or not isinstance(given, Policy)

    def find_horizon(sample: Any) -> Horizon:
        found = _horizon(given, settings.horizon, sample)
        require_memory(BYTES_PER_STEP * found.steps, f"an episode of {found.steps:,} steps", "Lower the horizon.")
        return found

    problem = Problem(env, constraints, validate(Settings, keys), find_horizon, stepped=is_stepped)
    try:
        if isinstance(given, Policy):
            _require_same_interface(given, problem)
        draws = stream(secrets.randbits(63) if seed is None else seed, Stream.EVALUATING)
        trial = Trial(draws, request, Experience.unknown(len(problem.constraints)), progress, advice, baseline)
        return Certifier(problem, choose_device(settings.device, problem.table_size)).certify(given, trial)
    finally:
        if problem.source is not None:
            problem.source.close()


def _keys_of(policy: Policy) -> dict[str, Any]:
    """Return the settings under which a problem is read as the policy reads it."""
    space, is_table = policy.actions.space, isinstance(policy.observations, Indexer)
    keys: dict[str, Any] = {"features": "one_hot" if is_table else "mlp", "action_grid": policy.actions.grid}
    keys["history"] = policy.history
    if boxes := [leaf.space for leaf in boxes_of(space)]:
        keys["action_range"] = [
            [x for box in boxes for x in getattr(box, end).ravel().tolist()] for end in ("low", "high")
        ]
    return keys


def _horizon(given: Any, horizon: int | None, env: Any) -> Horizon:
    """A policy knows no later stages than it was trained on. This is the first sight of the `env`."""
    if isinstance(given, Policy):
        require_spaces(given, *spaces_of(env), name_of(given))
    if horizon is None and isinstance(given, Policy):
        try:
            own = horizon_of(env, None)
        except InputError:
            return horizon_of(env, given.horizon)
        return own if given.stationary or own.steps <= given.horizon else horizon_of(env, given.horizon)
    return horizon_of(env, horizon)


def _require_same_interface(policy: Policy, problem: Problem) -> None:
    name = name_of(policy)
    require_fit(policy, problem.spec, name)
    pairs = [(policy.actions.space, problem.actions.space), (policy.observations.space, problem.observations.space)]
    if any(describe_space(own) != describe_space(found) for own, found in pairs[: 1 + problem.tabular]):
        raise InputError(
            f"{name} was trained with other bounds on its actions or observations than the environment has."
        )
    needed, tracked = policy.spending.names, problem.spending.names
    if needed and needed != tracked:
        raise InputError(f"{name} sees the totals of {needed}, but the budgets on single episodes are {tracked}.")
