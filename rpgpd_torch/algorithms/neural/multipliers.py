"""The multipliers, whose logs take an implicit, damped step, and the estimates of the totals that they follow."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from rpgpd_torch.algorithms.neural import constants
from rpgpd_torch.algorithms.neural.actor import Actor, at_shift, entropy_of, masked_log_softmax, variance_over_actions
from rpgpd_torch.algorithms.neural.critic import Critic, slope_of
from rpgpd_torch.algorithms.neural.optimiser import Optimiser
from rpgpd_torch.algorithms.neural.replay import Buffer, Steps
from rpgpd_torch.constraints import Budgets

# The search for a shift: its passes over the constraints, and its bisections of each.
SWEEPS = 2
BISECTIONS = 10

# The batches over which an episode's variance is measured.
WINDOW = 32
# The variance of what nothing is known of.
UNKNOWN = 1e6

# A rare-cost model's hidden units, its learning rate, and the most events and other steps that it is fitted on.
WIDTH = 16
RATE = 0.02
EVENTS = 512
OTHERS = 8192
# Its forecasts are checked against about this many batches, and lose weight beyond this many standard errors.
CHECKED = 50
LUCK = 2.0


class Multipliers:
    """λ = centre · exp(shift), each `[constraint]`. The actor answers to the shift at once, and learns the centre."""

    def __init__(self, budgets: Budgets) -> None:
        self.budgets = budgets
        self.centre = torch.zeros_like(budgets.bounds, dtype=torch.float32)
        self.shift, self.cap = torch.zeros_like(self.centre), torch.zeros_like(self.centre)

    @property
    def multipliers(self) -> Tensor:
        """`[1, constraint]`."""
        return (self.centre * self.shift.exp()).double()[None]

    @property
    def is_at_limit(self) -> Tensor:
        """`[constraint]`, whether the shift is the largest that the actor knows."""
        return self.shift > 0.99

    def signed(self, shifts: Tensor) -> Tensor:
        """Return each signal's weight in the Lagrangian at `shifts`, `[..., constraint]`: negative for a cost."""
        return self.budgets.signs.float() * self.centre * shifts.exp()

    def lagrangian(self, totals: Tensor) -> Tensor:
        """Return what these `totals`, `[signal]`, are worth at the present multipliers."""
        return totals[0] + self.signed(self.shift).double() @ totals[1:]

    def close(self, gaps: Tensor, totals_at: Callable[[Tensor], Tensor], damping: Tensor) -> None:
        """Find the shift at which each forecast gap is `damping` times its move, or else the nearer of −1 and 1.

        Args:
            gaps: How far each total is beyond its aim, at the present shift.
            totals_at: Forecasts the totals at a shift, up to a constant.
        """
        start, shift = self.shift, self.shift.clone()
        level = gaps + self.budgets.signs * totals_at(start)
        for _ in range(SWEEPS if len(shift) > 1 else 1):
            for index in range(len(shift)):
                # The search begins at the present shift, so no critic can make a gap lower its own multiplier.
                low, high, shift[index] = shift.new_full((), -1), shift.new_full((), 1), start[index]
                for _ in range(BISECTIONS):
                    left = level - self.budgets.signs * totals_at(shift) - damping * (shift - start)
                    low = torch.where(left[index] > 0, shift[index], low)
                    high = torch.where(left[index] > 0, high, shift[index])
                    shift[index] = (low + high) / 2
        self.shift = shift

    def how_many_matter(self, even: Tensor) -> Tensor:
        """Count the multipliers, with the weightiest as 1. They share one cap, since together they drown the reward."""
        weights = (self.centre / even).nan_to_num(0.0, 0.0)
        return (weights.sum() / _greatest(weights)).nan_to_num(1.0)

    def recentre(self, even: Tensor, cap: Tensor, unmet: Tensor) -> Tensor:
        """Move the centre toward the multipliers, so that no shift passes `cap`. Return the shift that it took over.

        Args:
            even: The multipliers at which each signal's advantages would be as large as the reward's.
            unmet: How far each total is still beyond its budget, in standard deviations of one episode.
        """
        # A multiplier that hardly matters yet has far to go, and can do no harm on the way.
        share = (constants.CENTRING * (even / self.centre).sqrt()).nan_to_num(0.0).clamp(constants.CENTRING, 0.5)
        step = share * self.shift
        wanted, highest = self.centre * step.exp(), cap / math.e
        # At the cap only the ratios can change. The multiplier of the widest gap holds, and the others give way.
        pressing = torch.where((wanted > highest) & (cap > 0), unmet, 0.0)
        behind = constants.GIVING_WAY * (_greatest(pressing) - unmet).clamp(min=0)
        moved = (wanted.minimum(highest) / behind.exp()).maximum(constants.FLOOR * even).minimum(highest)
        move = (moved / self.centre).log().nan_to_num(0.0, 0.0, 0.0).clamp(step.clamp(max=0), step.clamp(min=0))
        self.centre, self.shift, self.cap = moved, self.shift - move, cap
        return move


def _greatest(values: Tensor) -> Tensor:
    """It is 0 if there are no constraints."""
    return torch.cat([values, values.new_zeros(1)]).amax()


class Totals:
    """A Kalman filter for each constraint, on its `mean` total and on the `gain`, `[constraint]` each.

    Attributes:
        gain: The true answer to a shift of the multipliers, as a multiple of the critic's forecast.
        covariance: `[constraint, 2, 2]`, of those two, with the mean in standard deviations of one episode.
        low, high: The extremes of an episode's total so far.
        batches: `[3, batch, constraint]`: the count, mean and variance of each of the latest batches.
    """

    gain: Tensor

    def __init__(self, constraints: int, device: torch.device) -> None:
        self.mean = torch.zeros(constraints, dtype=torch.float64, device=device)
        self.low, self.high = self.mean + torch.inf, self.mean - torch.inf
        self.batches = self.mean.new_zeros(3, WINDOW, constraints)
        self.covariance = self.mean.new_full((constraints, 2, 2), UNKNOWN)
        self.forget()

    @property
    def variance(self) -> Tensor:
        """Of one episode's total."""
        counts, means, variances = self.batches
        shares = counts / counts.sum(0).clamp(min=1)
        return (shares * (variances + (means - (shares * means).sum(0)).square())).sum(0)

    @property
    def error(self) -> Tensor:
        """The standard error of the mean."""
        return (self.variance * self.covariance[:, 0, 0].clamp(max=1)).sqrt()

    def observe(self, totals: Tensor) -> None:
        """Take in a batch, `[episode, constraint]`."""
        mean = totals.mean(0)
        self.low, self.high = self.low.minimum(totals.amin(0)), self.high.maximum(totals.amax(0))
        self.batches = self.batches.roll(1, 1)
        self.batches[:, 0] = torch.stack([torch.full_like(mean, len(totals)), mean, (totals - mean).square().mean(0)])
        weights = self.covariance[:, 0] / (self.covariance[:, 0, :1] + 1 / len(totals))
        surprise = mean - self.mean
        self.mean = self.mean + weights[:, 0] * surprise
        self.gain = (self.gain + weights[:, 1] * self._in_deviations(surprise)).clamp(*constants.GAINS)
        self.covariance = self.covariance - weights[:, :, None] * self.covariance[:, None, 0]

    def restart(self, totals: Tensor) -> None:
        """Take this batch for all that is known."""
        self.batches, self.covariance = torch.zeros_like(self.batches), torch.full_like(self.covariance, UNKNOWN)
        self.forget()
        self.observe(totals)

    def expect(self, change: Tensor) -> None:
        """The multipliers shift, and the critic forecasts this `change`."""
        self.mean = self.mean + self.gain * change
        motion = torch.eye(2, dtype=change.dtype, device=change.device).double().repeat(len(change), 1, 1)
        motion[:, 0, 1] = self._in_deviations(change)
        self.covariance = motion @ self.covariance @ motion.mT

    def forget(self) -> None:
        """The networks move, and nobody knows where. The new forecast may be wrong by half."""
        of_mean = (self.covariance[:, 0, 0] / constants.MEMORY).clamp(max=UNKNOWN)
        self.gain = torch.ones_like(self.mean)
        self.covariance = torch.stack([of_mean, self.gain / 4], dim=1).diag_embed()

    def _in_deviations(self, change: Tensor) -> Tensor:
        return (change / self.variance.sqrt()).nan_to_num(0.0).clamp(-(UNKNOWN**0.5), UNKNOWN**0.5)


class Forecast:
    """By the performance difference lemma, on recent `steps` of episodes that have about that `length`.

    Attributes:
        sizes: `[component]`, how much each one's value differs between actions, for Gaussians of that `std`.
    """

    def __init__(self, actor: Actor, critic: Critic, steps: Steps, length: float, std: float) -> None:
        self.axes, self.length, self.blocks = actor.axes, length, actor.anchor.blocks(steps)
        self.allowed = self.axes.allowed(steps.masks)
        logits, means = self.axes.split(self.blocks[:, 0])
        log_probs, states = masked_log_softmax(logits, self.allowed), critic.states(steps)
        with torch.set_grad_enabled(self.axes.continuous > 0):
            continuous = self.axes.clip(means).requires_grad_()
            values = critic(states, steps.stages, continuous)
            slopes = [slope_of(each, continuous) for each in values.under(log_probs.exp()).sum(0)]
        self.by_level, self.slopes = values.by_level.detach(), torch.stack(slopes, dim=1)
        # Among the policy's own actions the Lagrangian's values tie, so sizes there would only echo the multipliers.
        evenly = self.allowed / self.allowed.sum(-1, keepdim=True)
        variances = variance_over_actions(self.by_level, evenly[:, None])
        self.sizes = (variances + (std * self.slopes).square().sum(2)).mean(0).sqrt()

    def entropy(self, shift: Tensor) -> Tensor:
        """Return the policy's, in nats a step."""
        logits, _ = self.axes.split(at_shift(self.blocks, shift))
        gaussian = math.log(constants.LAST_STD * math.sqrt(2 * math.pi * math.e))
        return (
            entropy_of(masked_log_softmax(logits, self.allowed)).mean() + (gaussian + self.axes.zoom.scale.log()).sum()
        )

    def __call__(self, shift: Tensor) -> Tensor:
        """Return each component's total at that shift, `[component]`, up to a constant."""
        logits, means = self.axes.split(at_shift(self.blocks, shift))
        probs = masked_log_softmax(logits, self.allowed).exp()
        discrete = torch.einsum("rcal,ral->c", self.by_level, probs)
        return self.length / len(probs) * (discrete + torch.einsum("rca,ra->c", self.slopes, self.axes.clip(means)))


class RareCostModel(nn.Module):
    """A Poisson regression of a rare cost. Its forecast is charged in place of what happened.

    A few events are too few to fit advantages on, or to evaluate a policy by. But the probability of one, given the
    state and the action, is the same under every policy. So it is learnt from all the data.

    The log of a step's expected signal is linear in the inputs and in a small hidden layer. Every weight has a standard
    normal prior, with the observation counted as one input. So a few events give a simple model, in which the effects
    of the state and of the action multiply.

    Args:
        column: Of the signal.
        inputs: Returns `[row, observed + own]`: the standardised observation, then the stage and the action.

    Attributes:
        unit, level: The mean size of an event, and the offset that gets their number right.
        credence: The share of the charge that is the forecast. It is 0 unless the cost is rare and random.
        doubt: The relative standard error of a forecast total.
        recent: The events that lately came, and those that were forecast before they were fitted.
    """

    unit: Tensor
    level: Tensor
    credence: Tensor
    doubt: Tensor
    recent: Tensor
    precisions: Tensor

    def __init__(
        self, column: int, inputs: Callable[[Steps], Tensor], observed: int, own: int, generator: torch.Generator
    ) -> None:
        super().__init__()
        self.column, self.inputs, self.is_rare = column, inputs, False
        self.hidden = nn.Linear(observed + own, WIDTH, device="cpu")
        self.output = nn.Parameter(torch.zeros(observed + own + WIDTH, device="cpu"))
        nn.init.normal_(self.hidden.bias)
        for name, shape in (("unit", ()), ("level", ()), ("credence", ()), ("doubt", ()), ("recent", (2,))):
            self.register_buffer(name, torch.zeros(shape, device="cpu"))
        self.register_buffer("precisions", torch.ones_like(self.output), persistent=False)
        self.precisions[:observed] = observed
        self.optimiser = Optimiser(dict.fromkeys(self.parameters(), RATE), 1, EVENTS, generator)

    def charge(self, steps: Steps) -> Tensor:
        """Return what each row is charged, `[row]`."""
        signal = steps.signals[:, self.column]
        return signal.lerp(self._expected(steps), self.credence) if self.is_rare else signal

    def learn(self, replay: Buffer, fresh: Steps, lr_factor: float) -> None:
        """Check the forecast for the `fresh` steps, and then fit all of the replay, which holds them."""
        signal = replay.steps.signals[:, self.column]
        positions = signal.nonzero()[:, 0]
        sizes = signal[positions] / signal[positions].mean()
        self.is_rare = 0 < len(positions) < constants.RARE * len(replay) and bool((sizes > 0).all())
        if not self.is_rare:
            self.credence.zero_()
            return
        if self.unit:
            latest = torch.stack([fresh.signals[:, self.column].sum(), self._expected(fresh).sum()])
            self.recent.lerp_(latest / self.unit, 1 / CHECKED)
        self.unit.copy_(signal[positions].mean())
        chosen = torch.randperm(len(sizes), generator=replay.generator, device=sizes.device)[:EVENTS]
        events = self.inputs(replay.at(positions[chosen]))
        self._fit(events, sizes[chosen] / sizes[chosen].mean(), len(sizes), replay, lr_factor)
        # The events leave the model's level in doubt, and its shape about as much again.
        self.doubt.copy_((2 * sizes.square().mean() / len(sizes)).sqrt())
        # Where a cause is unobserved, the risk does depend on the policy, and fresh episodes prove it wrong.
        seen, foreseen = self.recent
        agreement = (LUCK**2 * foreseen / (2 * CHECKED) / (seen - foreseen).square()).nan_to_num(1.0).clamp(max=1)
        self.credence.copy_(agreement * (self._probabilities(events).mean() < constants.RANDOM))

    def _fit(self, events: Tensor, sizes: Tensor, count: int, replay: Buffer, lr_factor: float) -> None:
        others = self.inputs(replay.rows(OTHERS))

        def loss_at(rows: Tensor) -> Tensor:
            misfit = self._logs(others[rows]).logsumexp(0) - (sizes * self._logs(events)).mean()
            prior = self.precisions @ self.output.square()
            prior = prior + (self.hidden.weight.square() @ self.precisions[:-WIDTH]).sum()
            return misfit + prior / (2 * count)

        self.optimiser.minimise(loss_at, OTHERS, lr_factor)
        sample = replay.rows(4 * OTHERS)
        logs = self._logs(self.inputs(sample)) + sample.weights.log()
        self.level.copy_(math.log(count * len(sample) / len(replay)) - logs.logsumexp(0))

    def _expected(self, steps: Steps) -> Tensor:
        return self.unit * self._probabilities(self.inputs(steps)) * steps.weights

    def _probabilities(self, inputs: Tensor) -> Tensor:
        return (self._logs(inputs) + self.level).exp().clamp(max=1)

    def _logs(self, inputs: Tensor) -> Tensor:
        return torch.cat([inputs, self.hidden(inputs).tanh()], dim=1) @ self.output
