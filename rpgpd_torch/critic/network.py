"""The neural critic ensemble: minibatch least squares on multi-step targets, with bonuses and truncation."""

import torch
from torch import Tensor, nn

from rpgpd_torch.critic.bonuses import Bonus
from rpgpd_torch.critic.calibration import Calibration
from rpgpd_torch.critic.estimate import NetworkEstimate
from rpgpd_torch.critic.heads import Heads
from rpgpd_torch.critic.optimism import Optimism
from rpgpd_torch.critic.returns import following, traced_errors
from rpgpd_torch.data.step_batch import StepBatch, Steps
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


class NetworkCritic(nn.Module):
    """The components are the signals, the bonuses collected from here on and, for the paper's method, entropy.

    An optimistic value is a signal's value plus a radius times a bonus component, so the heads of the signals
    stay plain. The immediate bonus and regulariser are known for every action; their heads fit the future.

    Args:
        paper: Whether totals are optimistic and radii absolute. Otherwise totals are plain, radii are relative
            to each signal's advantages, and only the part of a width above the median counts, so that a bonus
            does not pay for stalling. The future of a KL regulariser is second order, and is left out.
    """

    def __init__(
        self, features: FeatureMap, heads: Heads, bonus: Bonus, solver: MinibatchSolver, *, paper: bool
    ) -> None:
        super().__init__()
        self.features, self.heads, self.bonus, self.solver, self.paper = features, heads, bonus, solver, paper
        self.calibration, self.fits = Calibration(len(heads.units), heads.units.device), 0

    @torch.no_grad()
    def evaluate(self, log_probs: Tensor, anchor: Tensor, data: StepBatch, optimism: Optimism) -> NetworkEstimate:
        """`log_probs` and `anchor` are `[1, 1, action, row]`."""
        steps, signals = data.steps, data.low.shape[1]
        probs = log_probs[0, 0].T.float().exp()
        surprise = ((1 - optimism.tempering) * anchor - log_probs)[0, 0].T.float() * steps.masks
        self.heads.hidden.observe(data.features(self.features)[: data.fresh])
        widths = self._widths(data, optimism)
        known = [widths.new_zeros(len(steps), signals, probs.shape[1]), widths]
        if self.paper:
            known.append(surprise[:, None])
        immediate = torch.cat(known, dim=1)

        least_units = self._least_units(data, immediate)
        targets, errors = self._targets(data, probs, immediate)
        self._fit(data, probs, targets, errors, least_units)
        values, advantages = self.heads.evaluate(data.features(self.features), steps.stages, probs)
        plain = values[..., None] + advantages + immediate

        share = steps.weights / steps.weights.sum()
        own = _taken(immediate, steps) - (immediate * probs[:, None]).sum(-1)
        spread = (share @ (errors + own).square()).sqrt().maximum(least_units)
        bonuses = slice(signals, signals + widths.shape[1])
        sizes = (self.calibration.signal() + 0.05 * spread)[:signals]
        radii = optimism.radii[0].float() * (1 if self.paper else sizes / spread[bonuses])
        optimistic = plain[:, :signals] + radii[:, None] * plain[:, bonuses]
        if self.paper:
            remaining = (self.heads.horizon - steps.stages)[:, None, None]
            optimistic = optimistic.clamp(optimism.low.T.float() * remaining, optimism.high.T.float() * remaining)
        judged = optimistic if self.paper else plain[:, :signals]
        occupancy = nn.functional.pad(steps.weights[: data.fresh], (0, len(steps) - data.fresh)) / data.episodes
        totals = (occupancy * (steps.stages == 0)) @ (judged * probs[:, None]).sum(-1)
        regulariser = plain[:, -1] + optimism.regulariser_radius * plain[:, signals] if self.paper else surprise
        return NetworkEstimate(
            log_probs=log_probs,
            optimistic=_laid_out(optimistic),
            plain=_laid_out(judged),
            regulariser=_laid_out(regulariser),
            totals=totals.double()[None],
            occupancy=_laid_out(occupancy),
            bonus=(radii[0] * occupancy @ _taken(widths, steps)[:, 0]).double()[None],
            fit_error=(share @ (values - targets)[:, 0].square()).sqrt().double()[None],
            spread=spread[:signals].double()[None],
            trust=self.calibration.trust()[:signals].double()[None],
        )

    def _widths(self, data: StepBatch, optimism: Optimism) -> Tensor:
        """Return `[row, bonus, action]`, from the features as they are now."""
        steps = data.steps
        if not optimism.exploring:
            return steps.signals.new_zeros(len(steps), self.bonus.components, steps.masks.shape[1])
        widths = self.bonus(self.heads, data.features(self.features), steps)
        if self.paper:
            return widths
        typical = _taken(widths, steps).sort(0).values[len(steps) // 2]
        return (widths - typical[:, None]).clamp(min=0)

    def _targets(self, data: StepBatch, probs: Tensor, immediate: Tensor) -> tuple[Tensor, Tensor]:
        """Return targets `[row, component]` for the value and for the advantage of the action taken."""
        steps, heads = data.steps, self.heads
        values, advantages = heads.evaluate(data.features(self.features), steps.stages, probs)
        expected, weights = _taken(advantages, steps), steps.weights[:, None]
        paid = nn.functional.pad(steps.signals, (0, values.shape[1] - steps.signals.shape[1]))
        onward = steps.continues[:, None] * following(values + (immediate * probs[:, None]).sum(-1))
        ratios = (_taken(probs[:, None], steps) / steps.chances[:, None].clamp(min=1e-30)).clamp(max=1)
        one_step, links = (paid + onward - values - expected) * weights, steps.continues[:, None] * following(ratios)

        def traced(trace: float) -> Tensor:
            # The first targets are whole returns, since untrained heads have nothing to bootstrap from.
            return traced_errors(one_step, (trace if self.fits else 1.0) * links, heads.horizon + 1)

        targets, errors = values + ratios * traced(VALUE_TRACE), expected + traced(ADVANTAGE_TRACE)
        shift = heads.line(steps.stages, targets - values, steps.weights / steps.weights.sum())
        heads.trend += shift
        if not self.fits:
            errors = errors - heads.basis(steps.stages) @ shift
        self.calibration.observe((expected * weights)[: data.fresh], errors[: data.fresh])
        return targets, errors

    def _fit(self, data: StepBatch, probs: Tensor, targets: Tensor, errors: Tensor, least_units: Tensor) -> None:
        steps, heads, known = data.steps, self.heads, data.features(self.features)
        basis, weights, share = heads.basis(steps.stages), steps.weights[:, None], steps.weights / steps.weights.sum()
        spreads = torch.stack([targets - basis @ heads.line(steps.stages, targets, share), errors], dim=-1)
        spreads = torch.einsum("n,nck->ck", share, spreads.square()).sqrt().maximum(least_units[:, None])
        gains = torch.ones_like(spreads)
        gains[:, 1] = (2 * self.calibration.signal() / spreads[:, 1]).clamp(LEAST_GAIN, 1)
        heads.set_units(gains * spreads)
        goals = torch.stack([targets - basis @ heads.trend, errors], dim=-1) / heads.units
        # Reads the value, and the advantage of the action taken, from a head's outputs.
        readout = probs.new_zeros(len(steps), 1 + probs.shape[1], 2)
        readout[:, 0, 0] = 1
        readout[:, 1:, 1] = torch.zeros_like(probs).scatter_(1, steps.actions[:, None], 1.0) - probs
        goals, readout = goals * weights[..., None], readout * weights[..., None]
        # Errors count in the advantages' units, or their noise would crowd the value out of the features.
        noise = heads.units / gains
        emphasis = gains * (noise / noise[:, 1:]).clamp(1, MOST_EMPHASIS)
        trains = bool(self.features.trained) and not self.features.frozen

        def objective(rows: Tensor) -> Tensor:
            outputs = heads(self.features(steps.codes[rows]) if trains else known[rows], steps.stages[rows])
            return ((torch.bmm(outputs, readout[rows]) - goals[rows]) * emphasis).square().mean()

        self.solver.minimise(objective, len(steps), data.fresh)
        if trains:
            self.features.version += 1
        self.fits += 1

    def _least_units(self, data: StepBatch, immediate: Tensor) -> Tensor:
        sizes = (data.high - data.low)[0].float()
        sizes = torch.cat([sizes, immediate[:, len(sizes) :].abs().amax((0, 2))])
        return LEAST_UNIT * torch.where(sizes > 0, sizes, 1e-3)


def _taken(values: Tensor, steps: Steps) -> Tensor:
    """Pick the action taken from `[row, component, action]`."""
    return values.gather(2, steps.actions[:, None, None].expand(-1, values.shape[1], 1))[..., 0]


def _laid_out(values: Tensor) -> Tensor:
    """Treat rows as the states of one run and one stage, which is how an `Estimate` is laid out."""
    return values.movedim(0, -1)[None, None].double().contiguous()
