"""From logs to the rows of a network's replay, and to the episodes that check it."""

import math

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.algorithms.neural.actor import Actor
from rpgpd_torch.algorithms.neural.constants import LAST_DEVIATION
from rpgpd_torch.algorithms.neural.intake import Intake
from rpgpd_torch.algorithms.neural.replay import Steps, steps_of
from rpgpd_torch.algorithms.offline.behaviour import LoggedSteps, leverage_of
from rpgpd_torch.algorithms.offline.estimate import Sample, Survey
from rpgpd_torch.algorithms.offline.margins import Rehearsal
from rpgpd_torch.certification.findings import deciding_risk
from rpgpd_torch.certification.weighted import Samples
from rpgpd_torch.config.schema import CertificateConfig, Config
from rpgpd_torch.data.choices import Choices
from rpgpd_torch.data.logs import Part
from rpgpd_torch.data.signals import LoggedValues, signal_of_choices
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.sources.logs import LoggedProblem
from rpgpd_torch.spaces.actions import JointActions
from rpgpd_torch.spaces.axes import Axes
from rpgpd_torch.spaces.columns import Labels

# The most rows that are normalised at once. One-hot categories make them wide.
PIECE = 4096


class LogsIntake(Intake):
    """The replay is filled once. A checkpoint holds none of it, so a run keeps no copy of the logs."""

    def __init__(self, usual: Intake, problem: LoggedProblem) -> None:
        super().__init__(usual.replay, usual.coder, usual.readers, usual.spec, usual.endless)
        self.problem, self.categories = problem, torch.empty(0)

    def load(self, *, rescale: bool) -> Sample:
        """Fill the replay, and return the validation episodes."""
        played, _ = self.problem.episodes(self.problem.fitted, self.endless)
        for start in range(0, len(played.observations) * rescale, PIECE):
            self.coder.observe(played.observations[start : start + PIECE], rescale)
        steps = self._steps(played, self.endless)
        for layer, features in self.readers if rescale else ():
            layer.observe(features.evaluate(steps.codes))
        self.replay.keep(steps)
        self.low, self.high = steps.signals.amin(0).clamp(max=0), steps.signals.amax(0).clamp(min=0)
        leaves = self.problem.observations.leaves
        are_labels = [isinstance(leaf.space, Labels) for leaf in leaves for _ in range(leaf.width)]
        rows = steps_of(played, self.spec, lambda rows: torch.as_tensor(rows[:, are_labels]), self.endless, 0)
        self.categories = rows.codes.long().to(steps.codes.device)
        return self.sample(self.problem.validation)

    @property
    def is_long(self) -> bool:
        """Whether continuous actions run on beyond what the critic can see."""
        return self.endless and bool(self.problem.actions.continuous)

    @property
    def is_modelled(self) -> bool:
        """Whether the totals are estimated in a model. That takes a vector of numbers, and counts no spending."""
        kinds = (np.dtype(each.space.dtype).kind for each in self.problem.observations.leaves)
        return self.is_long and all(each == "f" for each in kinds) and not self.spec.spending

    def add_leverage(self, actor: Actor, ridge: float) -> None:
        steps = self.replay.steps
        self.replay.keep(LoggedSteps(**vars(steps), leverage=leverage_of(actor, steps, self.categories, ridge)))

    def sample(self, part: Part) -> Sample:
        played, rows = self.problem.episodes(part)
        steps, logged = self._steps(played, endless=False), self.problem.logs.probabilities
        if logged is None:
            return Sample(steps, None)
        chances = torch.ones_like(steps.weights)
        chances[steps.weights > 0] = torch.as_tensor(logged[rows], device=chances.device).float()
        return Sample(steps, chances)

    def rehearsals(self, steps: Steps) -> list[Rehearsal]:
        problem, logs, found = self.problem, self.problem.logs, []
        is_listed = problem.horizon == 1 and len(logs.actions) == 1 and isinstance(problem.actions, JointActions)
        confidence = (
            problem.settings.certificate if isinstance(problem.settings, Config) else CertificateConfig()
        ).confidence
        choices = Choices(logs.actions) if is_listed else None
        samples = None
        if logs.names.unit:
            samples = Samples(problem.validation.samples, int(np.bincount(logs.episodes.samples).max()))
        for each, totals in zip(problem.constraints, steps.by_episode(steps.signals[:, 1:]).T, strict=True):
            known = None
            if choices and len(choices) == problem.actions.options:
                known = signal_of_choices(LoggedValues(logs), problem.validation, each, choices)
            known = each.beyond(known) if known is not None and each.probability else known
            held_out = max(len(logs.held_out), 1)
            risk = deciding_risk(1 - confidence, len(problem.constraints))
            facts = known, held_out, problem.horizon, risk, samples
            found.append(Rehearsal(each.on_the_mean(), totals.cpu().numpy(), *facts))
        return found

    def weights(self, sample: Sample, chances: Tensor, survey: Survey) -> np.ndarray:
        """Return the weight that a certificate would give each episode. `chances` are the logger's, of the levels."""
        steps, logged, actions = sample.steps, sample.chances, self.problem.actions
        choices = steps.actions.reshape(len(steps), -1)
        discrete = survey.probs.shape[1]
        logs = survey.probs.gather(2, choices[:, :discrete, None].long()).log().sum((1, 2))
        if isinstance(actions, Axes) and actions.continuous:
            widths = np.log(LAST_DEVIATION * (actions.high - actions.low) / 2 * math.sqrt(2 * math.pi)).sum()
            logs -= ((choices[:, discrete:] - survey.means) / LAST_DEVIATION).square().sum(1) / 2 + float(widths)
            logs -= math.inf if logged is None else logged.log()
        else:
            logs -= chances.log()
        logs = logs.masked_fill(steps.weights == 0, -math.inf)
        return steps.by_episode(logs[:, None])[:, 0].clamp(max=100).exp().cpu().numpy()

    def _steps(self, played: Episodes, endless: bool) -> Steps:
        charged = played.with_misses(self.spec.spending) if self.spec.spending else played
        return steps_of(charged, self.spec, self.coder.codes, endless, self.spec.actions.mask_size)
