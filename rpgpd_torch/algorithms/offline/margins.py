"""How far inside a budget to aim, for the held-out episodes to show that it is kept."""

import math
from dataclasses import dataclass, field

import numpy as np

from rpgpd_torch.algorithms.neural.replay import Steps
from rpgpd_torch.algorithms.offline import constants
from rpgpd_torch.certification.bounds import seen_span
from rpgpd_torch.certification.weighted import FEWEST, PLANNER, Samples, deciding_risk, effective_size
from rpgpd_torch.config.schema import CertificateConfig, Config
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.data.choices import Choices
from rpgpd_torch.data.signals import LoggedValues, known_for_choices, totals_of
from rpgpd_torch.envs.lowering import lowered
from rpgpd_torch.sources.logs import LoggedSource
from rpgpd_torch.spaces.actions import JointActions


@dataclass(frozen=True)
class Rehearsal:
    """A constraint's certificate, tried on the validation episodes.

    Attributes:
        constraint: As a budget on a mean.
        totals: `[episode]`, as logged.
        by_choice: `[episode, action]`, if episodes have one step and the signal is known for every action.
        held_out: How many episodes the certificate will have.
        risk: That of its bound on the budget's side.
        samples: Which of the validation episodes count as one, if any do.
        inside, share: For a group, which of them are in it, and their share. The arrays above hold only those.
    """

    constraint: Constraint
    totals: np.ndarray
    by_choice: np.ndarray | None
    held_out: int
    horizon: int
    risk: float
    samples: Samples | None = None
    inside: np.ndarray | slice = field(default_factory=lambda: slice(None))
    share: float = 1.0
    is_rate: bool = False

    def margin(self, weights: np.ndarray, probs: np.ndarray, error: float) -> float:
        """It is 0 if it would take over half of the room that the budget leaves, as far from the logged actions.

        Args:
            weights, probs: The policy's: of each episode, and of each action at the first step.
            error: The standard error of the algorithm's own estimate.
        """
        if not self.share:
            return 0.0
        weights, error = weights[self.inside], error / self.share
        budget, is_floor = self.constraint.budget, self.constraint.sign > 0
        low, high = self.constraint.episode_range or seen_span(self.totals, budget, self.horizon)
        gaps = self.totals - (low if is_floor else high)
        if self.by_choice is not None:
            values, luck = (probs[self.inside] * self.by_choice).sum(1), constants.KNOWN_LUCK
        elif effective_size(weights) >= FEWEST and weights.mean() > 0.5:
            values, luck = weights / weights.mean() * gaps, constants.HELD_OUT_LUCK
        else:
            return 0.0
        positions, largest = self.samples or Samples(np.arange(len(values)), 1)
        spread = math.sqrt(
            np.square(np.bincount(positions, values - values.mean())).sum() / len(values) / self.held_out
        )
        bound = math.sqrt(-2 * math.log(self.risk * PLANNER))
        least = bound**2 / 2 * (high - low) * largest / self.held_out
        size = bound * spread + least + luck * math.hypot(spread, error)
        return self.share * size if size < self.room / 2 else 0.0

    @property
    def room(self) -> float:
        """How far inside the budget the best logged episode is.

        A rate's best episodes are those with the most `per`, which no policy has throughout. So there it is how far
        inside the logged episodes are on average, were none beyond.
        """
        rooms = (self.constraint.sign * (self.totals - self.constraint.budget)).clip(min=0)
        return float(rooms.mean() if self.is_rate and len(rooms) else rooms.max(initial=0.0))

    @property
    def most_room(self) -> float:
        """How far inside it a policy might be, though no logged episode is: at the end of the range, or else at 0."""
        ends = np.array(self.constraint.episode_range or (0.0,))
        return self.share * max(float((self.constraint.sign * (ends - self.constraint.budget)).max()), self.room)


def rehearsals(problem: LoggedSource, validation: Steps) -> list[Rehearsal]:
    """Return one for each constraint."""
    logs, settings, found = problem.logs, problem.settings, []
    confidence = (settings.certificate if isinstance(settings, Config) else CertificateConfig()).confidence
    is_listed = problem.horizon == 1 and len(logs.actions) == 1 and isinstance(problem.actions, JointActions)
    choices, part = Choices(logs.actions) if is_listed else None, problem.validation
    held_out, risk = len(logs.held_out), deciding_risk(1 - confidence, max(len(problem.constraints), 1))
    columns = iter(validation.by_episode(validation.signals[:, 1:]).T.cpu().numpy())
    logged = totals_of(logs, part, problem.lowering)
    for stated in problem.lowering.stated:
        known = None
        if choices and len(choices) == problem.actions.options:
            known = known_for_choices(LoggedValues(logs), part, stated, choices)
        by_choice = None if known is None else _counted(stated, *known)
        for budget in problem.lowering.budgets_of(stated, logged):
            inside, totals, samples = budget.inside, next(columns), None
            if logs.names.unit:
                samples = Samples.of(part.samples[inside], int(np.bincount(logs.episodes.samples).max()))
            share, own = len(totals[inside]) / len(totals), None if by_choice is None else by_choice[inside]
            facts = own, max(round(share * held_out), 1), problem.horizon, risk, samples, inside, share
            found.append(Rehearsal(lowered(budget.constraint).on_the_mean(), totals[inside], *facts, bool(stated.per)))
    return found


def _counted(constraint: Constraint, signal: np.ndarray, per: np.ndarray | float = 1.0) -> np.ndarray:
    """Return the totals of one-step episodes as the algorithm counts them."""
    totals = constraint.beyond(signal) if constraint.probability else signal
    return totals if constraint.is_plain else totals - constraint.on_the_mean().budget * per
