"""A simulator as a source of episodes: an environment that is stepped, or a known model that is sampled."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from gymnasium.vector import VectorEnv
from torch import Tensor

from rpgpd_torch.certification.trial import Evidence, Outcomes, Trial
from rpgpd_torch.checks.audit import Audit
from rpgpd_torch.checks.replays import MOST_STAGES
from rpgpd_torch.config import references
from rpgpd_torch.config.schema import EnvConfig, Settings, validate
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.actors import Actor, Controller, EnvironmentSpec, Request, UniformRule
from rpgpd_torch.envs.copies import Copies, EnvSource, open_source, require_enforceable, total_memory
from rpgpd_torch.envs.lowering import Lowering
from rpgpd_torch.envs.sampler import Pool
from rpgpd_torch.envs.signals import Signals
from rpgpd_torch.envs.wrappers import Horizon, horizon_of, spaces_of
from rpgpd_torch.errors import InputError, require_memory
from rpgpd_torch.finite import evaluation
from rpgpd_torch.finite.cmdp import FiniteCMDP
from rpgpd_torch.finite.model import Model, ModelEnv
from rpgpd_torch.finite.sampling import ModelSampler
from rpgpd_torch.finite.solution import ExactSolution, with_totals
from rpgpd_torch.finite.toy_text import UnknownModelError, read_model
from rpgpd_torch.policy.controllers import NO_HISTORY, read_controller
from rpgpd_torch.policy.policy import Policy, name_of, require_compatible, rule_of, table_probs
from rpgpd_torch.sources.checked_env import CheckedEnv, CheckedSampler
from rpgpd_torch.sources.fingerprint import Fingerprint, from_literals, recorded_horizon
from rpgpd_torch.sources.source import PLAYING, Source, Stored
from rpgpd_torch.sources.spaces import actions_of, require_learnable, rows_of, settings_of, wants_table
from rpgpd_torch.spaces.description import describe_space
from rpgpd_torch.spaces.given import GivenActions
from rpgpd_torch.spaces.observations import Indexer
from rpgpd_torch.streams import Stream, stream

# Without `num_envs`: the most copies in one process, and the share of memory that those of all processes may take.
MOST_COPIES = 128
COPIES_MEMORY = 0.25
# Training's checks play about this many episodes. They are cut short to take this share of its steps, but not to
# fewer stages than this.
CHECK_EPISODES = 35
CHECK_SHARE = 0.1
FEWEST_STAGES = 8
# The episodes that are begun to find the groups. One of 1% is missed once in 20,000 runs, and one of 0.3% once in 20.
FIRST_STEPS = 1000
# The episodes of a random policy that `rpgpd check` plays, unless it is told.
PREVIEWED = 30
# What a step takes while its episode is played.
BYTES_PER_STEP = 1000


class Simulator(Source):
    """An environment or a `FiniteCMDP`.

    Args:
        find_horizon: Returns it for the environment, where a stored run or a policy has a say in it.
        stepped: Whether a controller will play, so that a known model too must be stepped.

    Attributes:
        sample: What the environment's spaces and model are read from. It may have been closed.
        source: Its copies. Like `env`, None when the known model is sampled with tensors instead.
        time: The horizon, with where it comes from.
        checked: With `overspend`, the episodes that the checks have played.
    """

    key = "env"
    plays = True

    def __init__(
        self,
        given: EnvSource,
        constraints: Sequence[Constraint],
        settings: Settings | None = None,
        find_horizon: Callable[[Any], Horizon] | None = None,
        *,
        stepped: bool = False,
    ) -> None:
        super().__init__(given, constraints, settings := settings or Settings())
        self.lowering = Lowering(self.constraints)
        self.use_masks = settings.action_masks and not settings.simulate
        if not settings.workers:
            require_enforceable(settings.step_timeout)
        width = settings.num_envs or MOST_COPIES
        memory = None if settings.num_envs else COPIES_MEMORY * total_memory() / max(settings.workers, 1)
        opened = open_source(given, width, memory, settings.step_timeout)
        self.source: Copies | None = opened if isinstance(opened, Copies) else None
        self.sample: Any = opened.envs[0] if isinstance(opened, Copies) else opened
        self.signals = Signals(self.lowering.columns, settings.reward_weights, self.sample)
        self.time = find_horizon(self.sample) if find_horizon else horizon_of(self.sample, settings.horizon)
        self.horizon = self.time.steps
        self.features: Tensor | None = self.sample.features if isinstance(self.sample, FiniteCMDP) else None
        space, self.action_space = spaces_of(self.sample)
        self.actions = actions_of(self.sample, settings)
        is_table = wants_table(space, self.actions, self.horizon, self.spending, settings)
        self.observations = Indexer(space) if is_table else rows_of(self.sample, settings)
        if isinstance(self.sample, VectorEnv):
            self.model  # noqa: B018  Its members' processes can only be asked while it is open.
        if self.source is None or settings.simulate:
            self._play_the_model(width, stepped or settings.baseline is not None)
        elif settings.num_envs == 1 and not settings.workers:
            self.source.kept = True
        reading = self.observations, self.actions, self.signals, self.horizon, self.use_masks, self.spending
        self.spec = EnvironmentSpec(*reading, self.lowering, settings.step_timeout)
        if self.source is not None:
            self.env = CheckedEnv(Pool(self.source, self.spec), self.sample, self.time, settings, self.accounts)
            self.copies, self.checked = self.env.copies, self.env.checked

    def _play_the_model(self, width: int, stepped: bool) -> None:
        if self.lowering.groups:
            raise InputError("by is a key of info, which a model does not have. Step an environment that gives it.")
        model, self.source, names = self.require_model(), None, [each.name for each in self.lowering.columns]
        if stepped or self.spending or self.lowering or not self.tabular:
            make = partial(ModelEnv, model, names)
            self.source = Copies(make, make(), width, owned=True)
            self.signals = Signals([Constraint(name, at_most=0) for name in names])

    @classmethod
    def describe(cls, given: Any) -> EnvConfig:
        return EnvConfig(id=given) if isinstance(given, str) else EnvConfig(factory=references.name_of(given))

    @classmethod
    def reopened(cls, given: Any, constraints: Sequence[Constraint], settings: Settings, stored: Stored) -> Self:
        before = stored.fingerprint
        problem = cls(given, constraints, settings, partial(recorded_horizon, settings.horizon, before))
        if before and problem.env:
            problem.audit.earlier.append(before.origin)
            for key in problem.lowering.seen:
                problem.lowering.see(key, before.seen_groups.get(key, ()))
            problem.budget_groups(before.groups)
        return problem

    @classmethod
    def for_controller(cls, given: Any, constraints: Sequence[Constraint], settings: Settings, controller: Any) -> Self:
        policy = controller if isinstance(controller, Policy) else None
        keys = {key: getattr(settings, key) for key in (*PLAYING, "reward_range")}
        keys |= settings_of(policy) if policy else {"features": "mlp"}
        find_horizon = partial(_horizon_for, policy, settings.horizon)
        stepped = settings.baseline is not None or policy is None
        return cls(given, constraints, validate(Settings, keys), find_horizon, stepped=stepped)

    def close(self) -> None:
        if self.source is not None:
            self.source.close()

    @property
    def audit(self) -> Audit:
        return self.require_env().audit

    @property
    def warm_up(self) -> bool:
        return bool(self.env and self.env.warm_up)

    @warm_up.setter
    def warm_up(self, value: bool) -> None:
        if self.env:
            self.env.warm_up = value

    @property
    def table_size(self) -> int | None:
        return self.horizon * self.states * self.actions.options if self.tabular else None

    @property
    def changes(self) -> dict[str, Any]:
        return self.source.changes if self.source else {}

    @property
    def probed_observations(self) -> np.ndarray:
        return self.audit.findings.observations

    def require_env(self) -> CheckedEnv:
        if self.env is None:
            raise InputError("this problem is sampled from its model, and has no environment to play.")
        return self.env

    def in_use(self, stages: int = MOST_STAGES) -> AbstractContextManager[None]:
        """See `Audit.use`. A model that is sampled needs no checks."""
        return self.audit.use(stages) if self.env else nullcontext()

    def controller(self, given: Any, role: str, seed: np.random.SeedSequence) -> Controller:
        """Return a user's controller or baseline in the form that plays. A `Policy` draws from the `seed`."""
        actions = GivenActions(self.action_space, self.actions)
        return read_controller(given, role, self.spec, actions, self.sample, seed)

    def prepare_learning(self) -> None:
        require_learnable(self.actions, self.action_space, self.settings)
        if self.lowering and self.settings.overspend:
            raise InputError("overspend limits the running mean of a total, and takes no per or by. Drop one of them.")
        if not all(self.lowering.seen.values()):
            sampler = CheckedSampler(self.require_env(), stream(self.settings.seed, Stream.GROUPS))
            with self.in_use(FEWEST_STAGES):  # An episode's first step shows its groups.
                sampler.attempt(Request(UniformRule(self.actions), keep=False, stages=1), FIRST_STEPS)
            self.budget_groups(self.lowering.seen)

    @contextmanager
    def training(self, policy: Callable[[], Policy], steps: float) -> Iterator[None]:
        with self.in_use(self._stages_to_check(steps)), super().training(policy, steps):
            yield

    def _stages_to_check(self, steps: float) -> int:
        """Return how long the checks' episodes may be, around that many steps of training."""
        if self.settings.overspend:  # They count in the running mean, as whole episodes.
            return self.horizon
        return max(int(CHECK_SHARE * steps / (CHECK_EPISODES * max(self.copies, 1))), FEWEST_STAGES)

    def preview(self, policy: Policy, episodes: int | None) -> tuple[np.ndarray, dict[str, Any]]:
        episodes = episodes or PREVIEWED
        if self.env:
            totals = self.env.random_totals(episodes, partial(self.check_features, policy))
            return totals, {"notes": self.audit.findings.notes}
        model = self.require_model()
        sampler = ModelSampler(model, np.random.SeedSequence(0))
        signals, _ = sampler.roll_out(evaluation.uniform_policy(model)[None], episodes)
        return signals.sum(0), {"notes": []}

    def fingerprint(self) -> Fingerprint:
        return Fingerprint.of_simulator(self.env, self.model, self.lowering.columns, self.time)

    def fingerprint_like(self, before: Fingerprint | None) -> Fingerprint:
        if before and self.source is not None:
            for path, value in from_literals(before.probed_with).items():
                self.source.change(path, value)
        with self.in_use(before.stages if before else self._stages_to_check(0)):
            return self.fingerprint()

    def require_fit(self, policy: Policy) -> None:
        name = name_of(policy)
        require_compatible(policy, name, self.observations.space, self.actions.space, self.horizon, self.spending.names)
        pairs = [(policy.actions.space, self.actions.space)]
        if self.tabular:  # A network does not use the bounds of its observations.
            pairs.append((policy.observations.space, self.observations.space))
        if any(describe_space(own) != describe_space(found) for own, found in pairs):
            raise InputError(
                f"{name} was trained with other bounds on its actions or observations than the environment has."
            )
        needed, tracked = policy.spending.names, self.spending.names
        if needed and needed != tracked:
            raise InputError(f"{name} sees the totals of {needed}, but the budgets on single episodes are {tracked}.")

    def evidence(self, controller: Any, trial: Trial) -> Evidence:
        names = [each.name for each in self.lowering.stated]
        trial = replace(trial, training=trial.training.of(names, self.constraints))
        found = self._stepped(self.env, controller, trial) if self.env else self._sampled(controller, trial)
        subject = {
            "observation_space": str(self.observations.space),
            "action_space": str(self.actions.space),
            "horizon_source": self.time.source,
            "time_limit": self.time.limit,
        }
        return found._replace(subject=subject | found.subject)

    def _sampled(self, policy: Policy, trial: Trial) -> Evidence:
        sampler = ModelSampler(self.require_model().to(trial.device), trial.draws)
        probs = table_probs(policy)[None].to(trial.device)

        def roll_out(episodes: int) -> Outcomes:
            signals, steps = sampler.roll_out(probs, episodes)
            return Outcomes(signals.sum(0), signals.min((0, 1)), signals.max((0, 1)), steps)

        certificate = trial.run(roll_out, self.spec, self.settings.reward_range)
        return Evidence(certificate, {"episodes_per_sample": 1, "resets_examined": 0})

    def _stepped(self, env: CheckedEnv, controller: Any, trial: Trial) -> Evidence:
        seed, notes = np.random.SeedSequence(trial.draws.generate_state(4)), []
        with self.in_use():
            features = self.check_features(controller)
            if isinstance(controller, Policy):
                actor: Actor = rule_of(controller, trial.device, cached=trial.cached)
            else:
                actor = self.controller(controller, "controller", seed)
            baseline = None if trial.baseline is None else self.controller(trial.baseline, "baseline", seed)
            found = env.evidence(actor, baseline, trial)
            if baseline and isinstance(controller, Policy) and controller.history == 1 and baseline.remembers():
                notes.append(NO_HISTORY.format(baseline.name))
            self.check_features(controller, features)
        findings, certificate = env.audit.findings, found.certificate
        doubts, notes = (*findings.doubts, *certificate.doubts), [*findings.notes, *certificate.notes, *notes]
        return found._replace(certificate=replace(certificate, doubts=doubts, notes=tuple(notes)))

    def set_attr(self, path: str, value: Any) -> None:
        """Set an attribute in every copy, now and later. A model that was known no longer is."""
        source = self.source
        if source is None or self.settings.simulate or isinstance(self.sample, FiniteCMDP):
            raise InputError("set_attr changes an environment, but this problem is sampled from its model.")
        was_open = bool(source.envs)
        source.take(1)
        try:
            former = source.change(path, value)
        finally:
            if not was_open:
                source.close()
        if len({repr(each) for each in former}) == 1:
            self.originals.setdefault(path, former[0])
        vars(self).update(solution=None, _model=UnknownModelError(f"set_attr has changed '{path}'"))

    @cached_property
    def solution(self) -> ExactSolution | None:
        """It evaluates policies of the state, so there is none for a policy that remembers."""
        try:
            return self._solve() if self.history == 1 else None
        except UnknownModelError:
            return None

    def require_solution(self) -> ExactSolution:
        return self.solution or self._solve()

    def _solve(self) -> ExactSolution:
        if self.lowering:
            raise UnknownModelError("exact figures are of totals, and a budget with per or by is only sampled")
        model = with_totals(self.require_model(), self.spending) if self.spending else self.require_model()
        cells = self.horizon * model.actions * model.states
        require_memory(8 * cells * (8 + len(self.constraints)), "exact evaluation", "Lower the horizon.")
        return ExactSolution(model, self.constraints)

    @property
    def model(self) -> Model | None:
        """The model, where it is known."""
        return self._model if isinstance(self._model, Model) else None

    def require_model(self) -> Model:
        """Return the model, or raise the reason why it is not known."""
        if isinstance(self._model, UnknownModelError):
            raise self._model
        return self._model

    @cached_property
    def _model(self) -> Model | UnknownModelError:
        if isinstance(self.sample, FiniteCMDP):
            return self.sample.model(self.lowering.columns, self.horizon)
        try:
            return read_model(self.sample, self.signals, self.horizon, self.use_masks)
        except UnknownModelError as error:
            return error


def _horizon_for(policy: Policy | None, given: int | None, env: Any) -> Horizon:
    """A policy knows no later stages than it was trained on. This is the first sight of the `env`."""
    if policy:
        require_compatible(policy, name_of(policy), *spaces_of(env))
    if policy and given is None:
        try:
            is_known = horizon_of(env, None).steps <= policy.horizon or policy.stationary
        except InputError:
            is_known = False
        given = None if is_known else policy.horizon
    found = horizon_of(env, given)
    require_memory(BYTES_PER_STEP * found.steps, f"an episode of {found.steps:,} steps", "Lower the horizon.")
    return found
