"""How far inside a budget to aim, for the held-out episodes to show that it is kept."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rpgpd_torch.algorithms.neural.replay import Steps
from rpgpd_torch.algorithms.offline import constants
from rpgpd_torch.certification.bounds import seen_span
from rpgpd_torch.certification.weighted import FEWEST, PLANNER, Samples, deciding_risk, effective_size
from rpgpd_torch.config.schema import CertificateConfig, Config
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.data.choices import Choices
from rpgpd_torch.data.signals import LoggedValues, signal_of_choices
from rpgpd_torch.sources.logs import LoggedSource
from rpgpd_torch.spaces.actions import JointActions


class Margin(NamedTuple):
    """`slope` is how much its `size` grows with half the mean square of the weights, if episodes have one step."""

    size: float = 0.0
    slope: float = 0.0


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
    """

    constraint: Constraint
    totals: np.ndarray
    by_choice: np.ndarray | None
    held_out: int
    horizon: int
    risk: float
    samples: Samples | None = None

    def margin(self, weights: np.ndarray, probs: np.ndarray, error: float) -> Margin:
        """Its size is 0 if it would take over half of the room that the budget leaves, as far from the logged actions.

        The slope lasts up to the whole room, so that it can bring the size back.

        Args:
            weights, probs: The policy's: of each episode, and of each action at the first step.
            error: The standard error of the algorithm's own estimate.
        """
        budget, is_floor = self.constraint.budget, self.constraint.sign > 0
        low, high = self.constraint.episode_range or seen_span(self.totals, budget, self.horizon)
        gaps = self.totals - (low if is_floor else high)
        if self.by_choice is not None:
            values, luck = (probs * self.by_choice).sum(1), constants.KNOWN_LUCK
        elif effective_size(weights) >= FEWEST and weights.mean() > 0.5:
            values, luck = weights / weights.mean() * gaps, constants.HELD_OUT_LUCK
        else:
            return Margin()
        positions, largest = self.samples or Samples(np.arange(len(values)), 1)
        spread = math.sqrt(
            np.square(np.bincount(positions, values - values.mean())).sum() / len(values) / self.held_out
        )
        bound = math.sqrt(-2 * math.log(self.risk * PLANNER))
        least = bound**2 / 2 * (high - low) * largest / self.held_out
        size, slope = bound * spread + least + luck * math.hypot(spread, error), 0.0
        if self.horizon == 1 and self.by_choice is None and spread and size < self.room:
            slope = (bound + luck) * float((values * gaps).mean()) / (spread * self.held_out)
        return Margin(size if size < self.room / 2 else 0.0, slope)

    @property
    def room(self) -> float:
        """How far inside the budget the best logged episode is."""
        return max(float((self.constraint.sign * (self.totals - self.constraint.budget)).max()), 0.0)

    @property
    def most_room(self) -> float:
        """How far inside it a policy might be, though no logged episode is: at the end of the range, or else at 0."""
        ends = np.array(self.constraint.episode_range or (0.0,))
        return max(float((self.constraint.sign * (ends - self.constraint.budget)).max()), self.room)


def rehearsals(problem: LoggedSource, validation: Steps) -> list[Rehearsal]:
    """Return one for each constraint."""
    logs, settings, found = problem.logs, problem.settings, []
    confidence = (settings.certificate if isinstance(settings, Config) else CertificateConfig()).confidence
    is_listed = problem.horizon == 1 and len(logs.actions) == 1 and isinstance(problem.actions, JointActions)
    choices, samples = Choices(logs.actions) if is_listed else None, None
    if logs.names.unit:
        samples = Samples(problem.validation.samples, int(np.bincount(logs.episodes.samples).max()))
    for each, totals in zip(problem.constraints, validation.by_episode(validation.signals[:, 1:]).T, strict=True):
        known = None
        if choices and len(choices) == problem.actions.options:
            known = signal_of_choices(LoggedValues(logs), problem.validation, each, choices)
        if known is not None and each.probability:
            known = each.beyond(known)
        held_out, risk = max(len(logs.held_out), 1), deciding_risk(1 - confidence, len(problem.constraints))
        facts = known, held_out, problem.horizon, risk, samples
        found.append(Rehearsal(each.on_the_mean(), totals.cpu().numpy(), *facts))
    return found
