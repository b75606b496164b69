"""The neural critic ensemble: minibatch least squares on multi-step targets, with bonuses and truncation."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from rpgpd_torch.critic.bonuses import Bonus
from rpgpd_torch.critic.calibration import Calibration
from rpgpd_torch.critic.estimate import NetworkEstimate
from rpgpd_torch.critic.heads import Heads
from rpgpd_torch.critic.optimism import Optimism
from rpgpd_torch.critic.returns import following, traced_errors
from rpgpd_torch.data.options import by_row, laid_out
from rpgpd_torch.data.step_batch import StepBatch
from rpgpd_torch.features.feature_map import FeatureMap
from rpgpd_torch.solvers.minibatch import MinibatchSolver

# λ of the multi-step targets. Values look far ahead, to spread news quickly; advantages less, to gather less noise.
VALUE_TRACE, ADVANTAGE_TRACE = 0.97, 0.8
# Advantages are fitted in units of twice their real size, but of at least this share of their noise. Adam jitters by
# a share of the unit, which would otherwise drown those of a rare cost.
LEAST_GAIN = 0.2
# The most that a value's error is weighted above an advantage's.
MOST_EMPHASIS = 10.0
# The least unit of a head, as a share of the range of one step's payoff.
LEAST_UNIT = 1e-3
# What a bonus counts for beside a signal, with continuous actions. Their noise explores what is near, and what is new
# is mostly falling over or flying away. So the bonus only leads while the signal gives no direction.
GAUSSIAN_BOLDNESS = 0.02


class NetworkCritic(nn.Module):
    """The components are the signals, the bonuses collected from here on and, for the paper's method, entropy.

    An optimistic value is a signal's value plus a radius times a bonus component, so the heads of the signals
    stay plain. The immediate bonus and regulariser are known for every action; their heads fit the future.

    Args:
        paper: Whether totals are optimistic and radii absolute. Otherwise totals are plain, radii are relative
            to each signal's advantages, and only the part of a width above the median counts, so that a bonus
            does not pay for stalling. The future of a KL regulariser is second order, and is left out.
        foresight: About how many steps ahead values look, if the heads are continuing.
    """

    def __init__(
        self, features: FeatureMap, heads: Heads, bonus: Bonus, solver: MinibatchSolver, *, paper: bool, foresight: int
    ) -> None:
        super().__init__()
        self.features, self.heads, self.bonus, self.solver, self.paper = features, heads, bonus, solver, paper
        self.calibration = Calibration(len(heads.units), heads.units.device, relative=heads.waves is not None)
        self.foresight, self.fits = foresight, 0

    @torch.no_grad()
    def evaluate(self, log_probs: Tensor, anchor: Tensor, data: StepBatch, optimism: Optimism) -> NetworkEstimate:
        """`log_probs` and `anchor` are `[1, axis, option, row]`."""
        steps, options, signals = data.steps, data.options, data.low.shape[1]
        surprise = by_row((1 - optimism.tempering) * anchor - log_probs) * options.allowed
        self.heads.hidden.observe(data.features(self.features)[: data.fresh])
        widths = self._widths(data, optimism)
        # What the bonuses and the entropy pay at once: on average, and by option.
        immediate = torch.cat([widths, surprise[:, None]], dim=1) if self.paper else widths
        by_axis = (immediate * options.probs[:, None]).sum(-1)
        known, own = pad(by_axis.sum(-1), (signals, 0)), immediate - by_axis[..., None]

        # The ratio of a whole action would cut nearly every trace, so this is its geometric mean, as in ACER.
        ratios = (options.chances / steps.chances.clamp(min=1e-30)).clamp(max=1)
        # Waves cannot fit every action that was ever taken, so they fit those that the policy would still take.
        weights = steps.weights if options.gaussians is None else steps.weights * ratios
        least_units = self._least_units(data, immediate, None if options.gaussians is None else weights)
        targets, errors = self._targets(data, known, ratios[:, None], optimism)
        self._fit(data, weights, targets, errors, least_units)
        values, advantages = self.heads.at_options(data.features(self.features), data)
        advantages[:, signals:] += own
        plain = ((values + known)[..., None, None] + advantages).transpose(1, 2)

        share = weights / weights.sum()
        spread = (share @ (errors + pad(_taken(own, data), (signals, 0))).square()).sqrt().maximum(least_units)
        bonuses = slice(signals, signals + widths.shape[1])
        boldness = 1.0 if options.gaussians is None else GAUSSIAN_BOLDNESS
        sizes = (boldness * (self.calibration.signal() + 0.05 * spread) + least_units)[:signals]
        radii = optimism.radii[0].float() * (1 if self.paper else sizes / spread[bonuses])
        judged, regulariser = plain[:, :, :signals], surprise
        optimistic = judged + radii[:, None] * plain[:, :, bonuses]
        if self.paper:
            remaining = (self.heads.horizon - steps.stages)[:, None, None, None]
            low, high = (each.T.float() * remaining for each in (optimism.low, optimism.high))
            judged = optimistic = optimistic.clamp(low, high)
            regulariser = plain[:, :, -1] + optimism.regulariser_radius * plain[:, :, signals]
        occupancy = pad(steps.weights[: data.fresh], (0, len(steps) - data.fresh)) / data.episodes
        if self.heads.continuing:  # Its values are discounted, so they are not totals.
            totals = occupancy @ steps.signals
        else:
            totals = (occupancy * (steps.stages == 0)) @ (judged * options.probs[:, :, None]).sum(-1).mean(1)
        return NetworkEstimate(
            log_probs=log_probs,
            optimistic=laid_out(optimistic),
            plain=laid_out(judged),
            regulariser=laid_out(regulariser),
            totals=totals.double()[None],
            occupancy=laid_out(occupancy[:, None]),
            bonus=(radii[0] * occupancy @ _taken(widths, data)[:, 0]).double()[None],
            fit_error=(share @ (values - targets)[:, 0].square()).sqrt().double()[None],
            spread=spread[:signals].double()[None],
            trust=self.calibration.trust()[:signals].double()[None],
            entropies=torch.stack([laid_out(options.entropy), laid_out(options.most_entropy)]),
            luck=data.luck,
            doubt=data.doubt,
        )

    def _widths(self, data: StepBatch, optimism: Optimism) -> Tensor:
        """Return `[row, bonus, axis, option]`, from the features as they are now. The axes share a width equally."""
        rows, axes, options = data.options.probs.shape
        if not optimism.exploring:
            return data.options.probs.new_zeros(rows, self.bonus.components, axes, options)
        widths = self.bonus(self.heads, data.features(self.features), data.steps)
        widths = (widths[:, :, None] / axes).expand(-1, -1, axes, options)
        if self.paper:
            return widths
        typical = _taken(widths, data).sort(0).values[rows // 2] / axes
        return (widths - typical[:, None, None]).clamp(min=0)

    def _targets(self, data: StepBatch, known: Tensor, ratios: Tensor, optimism: Optimism) -> tuple[Tensor, Tensor]:
        """Return targets `[row, component]` for the value and for the advantage of the action taken."""
        steps, heads, options = data.steps, self.heads, data.options
        (values, expected), weights = heads.at_choices(data.features(self.features), data), steps.weights[:, None]
        paid = pad(steps.signals, (0, values.shape[1] - steps.signals.shape[1]))
        continues = steps.continues[:, None]
        if heads.continuing:
            continues = continues * max(1 - 1 / (optimism.foresight * self.foresight), 0)
            # From its mean, a cost is not saved by ending early. Under a high price a robot would rather fall.
            paid[:, 1:] -= optimism.centring * paid[:, 1:].mean(0)
        onward = continues * following(values + known)
        one_step, links = (paid + onward - values - expected) * weights, continues * following(ratios)

        def traced(trace: float) -> Tensor:
            # The first targets are whole returns, since untrained heads have nothing to bootstrap from.
            return traced_errors(one_step, (trace if self.fits else 1.0) * links, heads.horizon + 1)

        # A Gaussian's rows are weighted by their ratios already.
        targets, errors = (
            values + (ratios if options.gaussians is None else 1) * traced(VALUE_TRACE),
            expected + traced(ADVANTAGE_TRACE),
        )
        shift = heads.line(steps.stages, targets - values, steps.weights / steps.weights.sum())
        heads.trend += shift
        if not self.fits:
            errors = errors - heads.basis(steps.stages) @ shift
        self.calibration.observe((expected * weights)[: data.fresh], errors[: data.fresh])
        return targets, errors

    def _fit(self, data: StepBatch, weights: Tensor, targets: Tensor, errors: Tensor, least_units: Tensor) -> None:
        steps, heads, known = data.steps, self.heads, data.features(self.features)
        basis, share = heads.basis(steps.stages), weights / weights.sum()
        spreads = torch.stack([targets - basis @ heads.line(steps.stages, targets, share), errors], dim=-1)
        spreads = torch.einsum("n,nck->ck", share, spreads.square()).sqrt().maximum(least_units[:, None])
        gains = torch.ones_like(spreads)
        gains[:, 1] = (2 * self.calibration.signal() / spreads[:, 1]).clamp(LEAST_GAIN, 1)
        heads.set_units(gains * spreads)
        goals = torch.stack([targets - basis @ heads.trend, errors], dim=-1) / heads.units
        # Errors count in the advantages' units, or their noise would crowd the value out of the features.
        noise = heads.units / gains
        emphasis = weights.sqrt()[:, None, None] * gains * (noise / noise[:, 1:]).clamp(1, MOST_EMPHASIS)
        trains = bool(self.features.trained) and not self.features.frozen

        def objective(rows: Tensor) -> Tensor:
            inputs = self.features(steps.codes[rows]) if trains else known[rows]
            return ((heads(inputs, data, rows) - goals[rows]) * emphasis[rows]).square().mean()

        self.solver.minimise(objective, len(steps), data.effort)
        if trains:
            self.features.version += 1
        self.fits += 1

    def _least_units(self, data: StepBatch, immediate: Tensor, weights: Tensor | None) -> Tensor:
        # The range is the batch's where it has one, since the first episodes can be wilder than any later one.
        sizes = (data.steps.signals if weights is None else weights[:, None] * data.steps.signals).abs().amax(0)
        sizes = torch.where(sizes > 0, sizes, (data.high - data.low)[0].float())
        sizes = torch.cat([sizes, immediate.abs().amax((0, 2, 3))])
        return LEAST_UNIT * torch.where(sizes > 0, sizes, 1e-3)


def _taken(values: Tensor, data: StepBatch) -> Tensor:
    """Read the action taken from `[row, component, axis, option]`, adding up its axes."""
    return (values * data.options.taken[:, None]).sum((2, 3))
