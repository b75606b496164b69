"""What every source of episodes offers to a run, and the one route from a source to a certificate."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, final

import numpy as np
from torch import Tensor

from rpgpd_torch.certification import causes
from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.certification.trial import Evidence, Trial
from rpgpd_torch.config.schema import CertificateConfig, Settings
from rpgpd_torch.constraints import Constraint, Spending, distinct
from rpgpd_torch.envs.actors import EnvironmentSpec
from rpgpd_torch.envs.lowering import Budget, Groups, Lowering, lowered
from rpgpd_torch.envs.sampler import Accounts
from rpgpd_torch.errors import InputError
from rpgpd_torch.finite.solution import ExactSolution
from rpgpd_torch.finite.toy_text import UnknownModelError
from rpgpd_torch.models.encoder import Custom
from rpgpd_torch.models.feature_map import require_repeatable
from rpgpd_torch.models.hugging_face import HuggingFace
from rpgpd_torch.models.joined import Joined
from rpgpd_torch.policy.policy import Policy, log_table, subject_names
from rpgpd_torch.sources.checked_env import CheckedEnv
from rpgpd_torch.sources.decisions import Decisions
from rpgpd_torch.sources.fingerprint import Fingerprint
from rpgpd_torch.spaces.actions import Actions
from rpgpd_torch.spaces.observations import Indexer, Rows

# The config keys that say how an environment is played, for any controller.
PLAYING = (
    "action_masks",
    "action_range",
    "independent_copies",
    "num_envs",
    "reward_weights",
    "skip_failures",
    "step_timeout",
)


class Stored(NamedTuple):
    """What a run directory knows of its source. `policy` is the description of its policy."""

    fingerprint: Fingerprint | None
    policy: dict[str, Any]


class Source(ABC):
    """Where episodes come from, with the constraints on them and their horizon.

    Attributes:
        key: The section of a config that names such a source.
        plays: Whether it rolls out fresh episodes. Otherwise its data is fixed, and a part is held out to certify on.
        unsupported: The settings that it cannot be learnt from with, by the reason.
        constraints: Training's, in the user's units. One that has `by` is there once for each group.
        lowering: Makes the signals of its `budgets`, if it leaves rates and groups to that.
        observations: An `Indexer` when the learner works on a table of states, else `Rows`.
        env: The environment that is stepped, if one is.
        features: `[state, action, dim]`, if it brings its own for a table.
        action_columns: The names of a table's columns that hold the actions.
        copies: The size of a vector environment that is stepped as a whole; else 0.
        warm_up: Whether a batched simulator's first episodes after a reset are passed over. A checkpoint stores it.
        origin: What a policy should remember of the data that it is learnt from.
        decisions: What it gives the learner of rows, if it is to be learnt by that.
        originals: What the attributes that `set_attr` has changed had been at first, where that is known.
    """

    key: ClassVar[str]
    plays: ClassVar[bool]
    unsupported: ClassVar[dict[str, tuple[str, ...]]] = {}

    horizon: int
    observations: Rows
    actions: Actions
    spec: EnvironmentSpec
    env: CheckedEnv | None = None
    features: Tensor | None = None
    action_columns: Sequence[str] = ()
    copies = 0
    warm_up = False
    origin: dict[str, Any] | None = None
    lowering = Lowering(())
    decisions: Decisions | None = None

    def __init__(self, given: Any, constraints: Sequence[Constraint], settings: Settings) -> None:
        """`given` is what the user passed as `env`."""
        self.settings, self.constraints, self.history = settings, distinct(constraints), settings.history
        self.spending = Spending(self.constraints)
        self.accounts = Accounts({each.name: 0.0 for each in self.constraints})
        self.originals: dict[str, Any] = {}

    # Opening one.

    @classmethod
    @abstractmethod
    def describe(cls, given: Any) -> Any:
        """Return the config's section for what the user gave."""

    @classmethod
    @abstractmethod
    def reopened(cls, given: Any, constraints: Sequence[Constraint], settings: Settings, stored: Stored) -> Self:
        """Open it as a stored run had it."""

    @classmethod
    @abstractmethod
    def for_controller(cls, given: Any, constraints: Sequence[Constraint], settings: Settings, controller: Any) -> Self:
        """Open it only to certify a controller. Of the `settings`, those on how to learn are ignored."""

    def close(self) -> None:  # noqa: B027  Most sources hold nothing open.
        """Release what it keeps open between uses."""

    # Learning from it.

    @classmethod
    def require_supported(cls, settings: Settings, runs: int) -> None:
        """Refuse a way to learn that it cannot serve."""
        for reason, keys in cls.unsupported.items():
            if key := first_changed(settings, keys):
                raise InputError(f"{key} does not apply to {cls.key}: {reason}. Drop it.")

    @abstractmethod
    def prepare_learning(self) -> None:
        """Get ready for an algorithm, or refuse what a user's controller could use but no policy can learn."""

    def budget_groups(self, groups: Groups) -> None:
        """Give these groups budgets too, before an algorithm is built."""
        for key, known in self.lowering.groups.items():
            self.lowering.groups[key] = sorted({*known, *groups.get(key, ())})
        self.constraints = self.lowering.constraints

    @contextmanager
    def training(self, policy: Callable[[], Policy], steps: float) -> Iterator[None]:
        """Surround at most that many steps of training. `policy` returns the one that they begin with."""
        if not self.tabular:
            self.check_features(policy())
        yield

    @abstractmethod
    def preview(self, policy: Policy, episodes: int | None) -> tuple[np.ndarray, dict[str, Any]]:
        """Check it without training, or raise the first fault. `episodes` are those to sum up; None leaves it open.

        Returns:
            The totals `[episode, signal]` before any learning, and what `rpgpd check` adds to them, such as `notes`.
        """

    def previewed(self, totals: np.ndarray) -> Iterator[Budget]:
        """Take the totals of a `preview` apart."""
        return self.lowering.budgets(totals)

    @property
    def budgets(self) -> list[Constraint]:
        """The `constraints` as an algorithm keeps them: none is on a rate or in a group."""
        return list(map(lowered, self.constraints))

    @property
    def tabular(self) -> bool:
        return isinstance(self.observations, Indexer)

    @property
    def states(self) -> int:
        """The number of states of a table: one for each observation and each cell of the spending."""
        return Indexer(self.observations.space).size * self.spending.cells

    @property
    def table_size(self) -> int | None:
        """The number of a table's entries; None for a network."""
        return None

    def figures(self) -> dict[str, Any]:
        """Return what it adds to a run's summary."""
        return self.accounts.figures()

    @property
    def changes(self) -> dict[str, Any]:
        """What `set_attr` has set, by path."""
        return {}

    def set_attr(self, path: str, value: Any) -> None:
        raise InputError(f"set_attr changes an environment, but this run learns from {self.key}.")

    @abstractmethod
    def fingerprint(self) -> Fingerprint:
        """Record what it does, so that a resume can tell whether it has changed."""

    def fingerprint_like(self, before: Fingerprint | None) -> Fingerprint:
        """Take a fingerprint outside training, in the way that a stored one was taken."""
        return self.fingerprint()

    # Judging a policy on it.

    @cached_property
    def solution(self) -> ExactSolution | None:
        """The exact solution, where the model is known."""
        return None

    def require_solution(self) -> ExactSolution:
        raise UnknownModelError(f"{self.key} have no model")

    def exact(self, policy: Policy) -> dict[str, Any] | None:
        """Return a policy's exact figures beside the optimum, if the model is known."""
        return self.solution.assess(_as_played(policy, self.solution)) if self.solution else None

    @abstractmethod
    def require_fit(self, policy: Policy) -> None:
        """Refuse a policy that cannot be judged on it."""

    def require_request(self, controller: Any, request: CertificateConfig, seed: int | None) -> None:
        """Refuse what needs no episode to be refused. A run asks before it counts an attempt."""
        if isinstance(controller, Policy):
            self.require_fit(controller)

    @property
    @abstractmethod
    def probed_observations(self) -> np.ndarray | None:
        """A few encoded observations to try a user's features on, if it has any."""

    def check_features(self, controller: Any, before: Tensor | None = None) -> Tensor | None:
        """Refuse features that would make the certified policy another than the saved one: see `require_repeatable`."""
        encoder = getattr(controller.network, "encoder", None) if isinstance(controller, Policy) else None
        if not isinstance(encoder, Custom | HuggingFace | Joined) or (observations := self.probed_observations) is None:
            return None
        return require_repeatable(encoder, observations, next(controller.parameters()).device, before)

    @abstractmethod
    def evidence(self, controller: Any, trial: Trial) -> Evidence:
        """Bound a controller's totals, on fresh episodes or on held-out ones, and say what puts that in doubt."""

    @final
    def certify(self, controller: Any, trial: Trial) -> Certificate:
        """Judge a `Policy`, or a user's own controller. Every certificate is made here."""
        policy = controller if isinstance(controller, Policy) else None
        self.require_request(controller, trial.request, trial.seed)
        evidence = self.evidence(controller, trial)
        certificate, gain = evidence.certificate, evidence.certificate.improvement
        if gain and (certificate.doubts or evidence.is_gain_in_doubt):
            gain = replace(gain, method="approximate")
        attributes = {path: repr(value) for path, value in self.changes.items()}
        subject = subject_names(controller) | {"horizon": self.horizon, "env_attributes": attributes} | evidence.subject
        certificate = replace(certificate, improvement=gain, subject=subject, attempt=max(trial.attempt, evidence.uses))

        # On fixed data, training has spent nothing, and more of it would not help.
        training = trial.training if self.plays else causes.Experience.unknown(len(self.constraints))
        training = training.of([each.name for each in certificate.constraints], self.constraints)
        certificate = causes.with_training(certificate, training)
        if policy and (solution := self.solution):
            broken = solution.broken(_as_played(policy, solution))
            certificate = causes.with_model(certificate, solution.out_of_reach, broken)
        else:
            certificate = causes.with_suspicions(certificate, self.constraints, training)
        is_deterministic = bool(policy and policy.actions.is_deterministic)
        certificate = causes.with_late_groups(certificate, self.constraints) if training.episodes else certificate
        return causes.with_causes(certificate, training, trial.advice, is_deterministic=is_deterministic)


def first_changed(settings: Settings, keys: Sequence[str]) -> str | None:
    """Return the first of these settings that is not at its default."""
    return next((key for key in keys if getattr(settings, key) != Settings.model_fields[key].default), None)


def _as_played(policy: Policy, solution: ExactSolution) -> Tensor:
    """Return the policy's probabilities in the known model, `[stage, action, state]`."""
    return solution.model.as_played(log_table(policy, solution.model))
