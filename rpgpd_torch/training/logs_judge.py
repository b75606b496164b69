"""What stands in for fresh episodes on logs: estimates of the policy's totals, and the margins that they need."""

from torch import Tensor

from rpgpd_torch.offline import constants
from rpgpd_torch.offline.dynamics import Dynamics
from rpgpd_torch.offline.estimate import Sample, Survey, standard_errors
from rpgpd_torch.offline.learner import OfflineLearner
from rpgpd_torch.offline.margins import Margin
from rpgpd_torch.streams import Stream, stream
from rpgpd_torch.training.logs_intake import LogsIntake


class Judge:
    """There are two estimates, and the policy must keep its budgets by both.

    That from the `validation` episodes is fair, and noisy. That from the `fitted` ones is more precise, but hopeful,
    since the policy was chosen on their noise.
    """

    def __init__(self, learner: OfflineLearner, intake: LogsIntake, validation: Sample) -> None:
        self.learner, self.intake, self.validation, part = learner, intake, validation, intake.problem.fitted
        self.fitted = intake.sample(part.take((part.starts < constants.MOST_FITTED).nonzero()[0]))
        self.chances, self.fitted_chances = map(learner.loggers_chances, (validation, self.fitted))
        self.rehearsals = intake.rehearsals(validation.steps)
        self.halves = self.chances.new_tensor([each.most_room / 2 for each in self.rehearsals]).double()

    def survey(self, shift: Tensor) -> Survey:
        return self.validation.survey(self.learner.actor, self.learner.critic, shift)

    def totals(self, survey: Survey, shift: Tensor) -> Tensor:
        """Return the validation episodes' estimate, `[episode, signal]`, from their `survey` at that `shift`."""
        return self.learner.estimate(self.learner.charged(self.validation.steps), survey, self.chances)

    def fitted_margins(self, shift: Tensor, totals: Tensor) -> Tensor:
        """Return how far inside the budgets the validation's `totals` must be, for the other estimate to be safe."""
        learner, steps, gaps = self.learner, self.fitted.steps, self.learner.dual.budgets.gaps
        survey = self.fitted.survey(learner.actor, learner.critic, shift)
        own = learner.estimate(learner.charged(steps), survey, self.fitted_chances)[:, 1:]
        # A logged event says less of a policy, the more its actions differ from the logger's.
        dilution = learner.ratios(steps, survey, self.fitted_chances).square().mean()
        errors = (standard_errors(own).square() + dilution * learner.hazards_variance(own.mean(0))).sqrt()
        return gaps(own.mean(0)) - gaps(totals.mean(0)[1:]) + (learner.settings.margin * errors).minimum(self.halves)

    def margins(self, survey: Survey, totals: Tensor) -> tuple[Tensor, Tensor]:
        """Allow for the error of these `totals` and, where that is affordable, for the certificate's bounds.

        Return the margins and their slopes.
        """
        errors, margin = standard_errors(totals[:, 1:]), self.learner.settings.margin
        weights = self.intake.weights(self.validation, self.chances, survey)
        probs, pairs = survey.probs.flatten(1).cpu().numpy(), zip(self.rehearsals, errors.tolist(), strict=True)
        to_show = [each.margin(weights, probs, error) if margin else Margin() for each, error in pairs]
        sizes, slopes = errors.new_tensor(to_show).view(-1, 2).T
        return (min(constants.LUCK, margin) * errors).minimum(self.halves).maximum(sizes), slopes.float()


class ModelJudge(Judge):
    """Where the critic cannot see to the horizon, the policy plays in a model. Its members stand in for episodes."""

    def __init__(self, learner: OfflineLearner, intake: LogsIntake, validation: Sample) -> None:
        super().__init__(learner, intake, validation)
        seed = stream(learner.settings.seed, Stream.FITTING, 1)
        self.dynamics = Dynamics(learner.replay.steps, learner.actor.axes, learner.settings.horizon, seed)

    def totals(self, survey: Survey, shift: Tensor) -> Tensor:
        return self.dynamics.totals(self.learner.actor, shift)

    def fitted_margins(self, shift: Tensor, totals: Tensor) -> Tensor:
        return (self.learner.settings.margin * standard_errors(totals[:, 1:])).minimum(self.halves)
