"""A simulator as a source of episodes: an environment that is stepped, or a known model that is sampled."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete
from gymnasium.vector import VectorEnv
from torch import Tensor

from rpgpd_torch.certification.trial import Evidence, Outcomes, Trial
from rpgpd_torch.checks.audit import Audit
from rpgpd_torch.checks.replays import MOST_STAGES
from rpgpd_torch.config import references
from rpgpd_torch.config.schema import EnvConfig, Settings, validate
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.actors import Actor, Controller, EnvironmentSpec, Failure, Request, Status
from rpgpd_torch.envs.copies import Copies, EnvSource, open_source, require_enforceable, total_memory
from rpgpd_torch.envs.sampler import Pool
from rpgpd_torch.envs.signals import Signals
from rpgpd_torch.envs.wrappers import Horizon, clipped_to, horizon_of, stacks_frames
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.errors import InputError, extended, require_memory, suggest
from rpgpd_torch.finite import evaluation
from rpgpd_torch.finite.cmdp import FiniteCMDP
from rpgpd_torch.finite.model import Model, ModelEnv
from rpgpd_torch.finite.sampling import ModelSampler
from rpgpd_torch.finite.solution import ExactSolution, with_totals
from rpgpd_torch.finite.toy_text import UnknownModelError, read_model
from rpgpd_torch.policy.controllers import NO_HISTORY, Setting, read_controller
from rpgpd_torch.policy.policy import Policy, name_of, require_compatible, rule_of, table_probs
from rpgpd_torch.sources.checked_env import CheckedEnv, CheckedSampler
from rpgpd_torch.sources.fingerprint import Fingerprint, from_literals, recorded_horizon
from rpgpd_torch.sources.source import PLAYING, Source, Stored
from rpgpd_torch.spaces.actions import (
    MOST_OPTIONS,
    Actions,
    JointActions,
    boxes_of,
    is_unbounded,
    read_actions,
    within_range,
)
from rpgpd_torch.spaces.description import describe_space
from rpgpd_torch.spaces.given import GivenActions
from rpgpd_torch.spaces.leaves import leaves_of
from rpgpd_torch.spaces.observations import Indexer, Rows, count_values
from rpgpd_torch.spaces.simplex import Simplex

# Without `num_envs`: the most copies in one process, and the share of memory that those of all processes may take.
MOST_COPIES = 128
COPIES_MEMORY = 0.25
# Training's checks play about this many episodes. They are cut short to take this share of its steps, but not to
# fewer stages than this.
CHECK_EPISODES = 35
CHECK_SHARE = 0.1
FEWEST_STAGES = 8
# A finite space other than Discrete gets a table by default while stages × states × actions stays within this.
SMALL_TABLE = 1_000_000
# The random actions on which a Box's own `contains` is tried.
TRIED = 64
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
        self.use_masks = settings.action_masks and not settings.simulate
        if not settings.workers:
            require_enforceable(settings.step_timeout)
        width = settings.num_envs or MOST_COPIES
        memory = None if settings.num_envs else COPIES_MEMORY * total_memory() / max(settings.workers, 1)
        opened = open_source(given, width, memory, settings.step_timeout)
        self.source: Copies | None = opened if isinstance(opened, Copies) else None
        self.sample: Any = opened.envs[0] if isinstance(opened, Copies) else opened
        self.signals = Signals(self.constraints, settings.reward_weights, self.sample)
        self.time = find_horizon(self.sample) if find_horizon else horizon_of(self.sample, settings.horizon)
        self.horizon = self.time.steps
        self.features: Tensor | None = self.sample.features if isinstance(self.sample, FiniteCMDP) else None
        space, self.action_space = spaces_of(self.sample)
        self.actions = actions_of(self.sample, settings)
        self.observations = Indexer(space) if self._wants_table(space, settings) else rows_of(self.sample, settings)
        if isinstance(self.sample, VectorEnv):
            self.model  # noqa: B018  Its members' processes can only be asked while it is open.
        if self.source is None or settings.simulate:
            self._play_the_model(width, stepped or settings.baseline is not None)
        elif settings.num_envs == 1 and not settings.workers:
            self.source.kept = True
        reading = self.observations, self.actions, self.signals, self.horizon, self.use_masks, self.spending
        self.spec = EnvironmentSpec(*reading, settings.step_timeout)
        self.checked: list[Episodes] = []
        if self.source is not None:
            pool = Pool(self.source, self.spec)
            self.env = CheckedEnv(pool, self.sample, self.time, self.constraints, settings, self.accounts, self.checked)
            self.copies = self.env.copies

    def _play_the_model(self, width: int, stepped: bool) -> None:
        model, self.source = self.require_model(), None
        if stepped or self.spending or not self.tabular:
            make = partial(ModelEnv, model, [each.name for each in self.constraints])
            self.source = Copies(make, make(), width, owned=True)
            self.signals = Signals([Constraint(each.name, at_most=0) for each in self.constraints])

    @classmethod
    def describe(cls, given: Any) -> EnvConfig:
        return EnvConfig(id=given) if isinstance(given, str) else EnvConfig(factory=references.name_of(given))

    @classmethod
    def reopened(cls, given: Any, constraints: Sequence[Constraint], settings: Settings, stored: Stored) -> Self:
        before = stored.fingerprint
        problem = cls(given, constraints, settings, partial(recorded_horizon, settings.horizon, before))
        if before and problem.env:
            problem.audit.earlier.append(before.origin)
        return problem

    @classmethod
    def for_controller(cls, given: Any, constraints: Sequence[Constraint], settings: Settings, controller: Any) -> Self:
        policy = controller if isinstance(controller, Policy) else None
        keys = {key: getattr(settings, key) for key in (*PLAYING, "reward_range")}
        keys |= _keys_of(policy) if policy else {"features": "mlp"}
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
        return self.audit.report.observations

    def require_env(self) -> CheckedEnv:
        if self.env is None:
            raise InputError("this problem is sampled from its model, and has no environment to play.")
        return self.env

    def in_use(self, stages: int = MOST_STAGES) -> AbstractContextManager[None]:
        """See `CheckedEnv.in_use`. A model that is sampled needs no checks."""
        return self.env.in_use(stages) if self.env else nullcontext()

    def controller(self, given: Any, role: str, seed: np.random.SeedSequence) -> Controller:
        """Return a user's controller or baseline in the form that plays. A `Policy` draws from the `seed`."""
        actions = GivenActions(self.action_space, self.actions)
        return read_controller(given, role, Setting(self.spec, actions, self.sample), seed)

    def prepare_learning(self) -> None:
        require_learnable(self.actions, self.action_space, self.settings)

    @contextmanager
    def training(self, policy: Callable[[], Policy], steps: float) -> Iterator[None]:
        self._has_compared = False
        with self.in_use(self._stages_to_check(steps)), super().training(policy, steps):
            yield

    def after_update(self, rule: Callable[[], Actor]) -> None:
        if self.env and self.env.has_uneven_firsts and not self._has_compared:
            self._has_compared = True
            self.env.compare_firsts(rule())

    def _stages_to_check(self, steps: float) -> int:
        """Return how long the checks' episodes may be, around that many steps of training."""
        if self.settings.overspend:  # They count in the running mean, as whole episodes.
            return self.horizon
        return max(int(CHECK_SHARE * steps / (CHECK_EPISODES * max(self.copies, 1))), FEWEST_STAGES)

    def preview(self, policy: Policy, episodes: int) -> tuple[np.ndarray, dict[str, Any]]:
        if self.env:
            totals = self.env.random_totals(episodes, partial(self.check_features, policy))
            return totals, {"notes": self.audit.findings.notes}
        model = self.require_model()
        signals, _ = ModelSampler(model, np.random.SeedSequence(0)).roll_out(
            evaluation.uniform_policy(model)[None], episodes
        )
        return signals.sum(0), {"notes": []}

    def fingerprint(self) -> Fingerprint:
        return Fingerprint.of_simulator(self.env, self.model, self.constraints, self.time)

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

        return Evidence(
            trial.run(roll_out, self.constraints, self.spec), {"episodes_per_sample": 1, "resets_examined": 0}
        )

    def _stepped(self, env: CheckedEnv, controller: Any, trial: Trial) -> Evidence:
        seed, notes = np.random.SeedSequence(trial.draws.generate_state(4)), []
        with env.in_use():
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
        vars(self).pop("_solution", None)
        vars(self).update(solution=None, _model=UnknownModelError(f"set_attr has changed '{path}'"))

    @property
    def model(self) -> Model | None:
        """The model, where it is known."""
        return self._model if isinstance(self._model, Model) else None

    @cached_property
    def solution(self) -> ExactSolution | None:
        """It evaluates policies of the state, so there is none for a policy that remembers."""
        try:
            return self.require_solution() if self.history == 1 else None
        except UnknownModelError:
            return None

    def require_solution(self) -> ExactSolution:
        return self._solution

    @cached_property
    def _solution(self) -> ExactSolution:
        model = self.require_model()
        if self.spending:
            model = with_totals(model, self.spending)
        cells = self.horizon * model.actions * model.states
        require_memory(8 * cells * (8 + len(self.constraints)), "exact evaluation", "Lower the horizon.")
        return ExactSolution(model, self.constraints)

    def require_model(self) -> Model:
        """Return the model, or raise the reason why it is not known."""
        if isinstance(self._model, UnknownModelError):
            raise self._model
        return self._model

    @cached_property
    def _model(self) -> Model | UnknownModelError:
        if isinstance(self.sample, FiniteCMDP):
            return self.sample.model(self.constraints, self.horizon)
        try:
            return read_model(self.sample, self.signals, self.horizon, self.use_masks)
        except UnknownModelError as error:
            return error

    def _wants_table(self, space: gym.Space, settings: Settings) -> bool:
        if settings.history > 1 or settings.action_features is not None:
            if settings.features == "one_hot":
                raise InputError("history and action_features need a network, not features 'one_hot'. Leave it unset.")
            return False
        listed = isinstance(self.actions, JointActions) and self.actions.options <= MOST_OPTIONS
        if settings.features == "one_hot" and not listed:
            raise InputError(
                f"features 'one_hot' needs at most 1,024 actions, but the action space is {self.actions.space}. "
                "Leave features unset, or give a Box a coarse action_grid."
            )
        if settings.features is not None or settings.pretrained is not None or settings.critic == "mlp" or not listed:
            return settings.features == "one_hot"
        size = count_values(space)
        return isinstance(space, Discrete) or (
            size is not None and self.horizon * size * self.spending.cells * self.actions.options <= SMALL_TABLE
        )


class TrainingSampler(CheckedSampler):
    """It notes whether a vector environment times out its first episodes at different stages."""

    def __init__(self, problem: Simulator, seed: np.random.SeedSequence) -> None:
        super().__init__(problem.require_env(), seed, problem.accounts.add_training, may_fail=0.0)
        self.problem = problem

    def _roll_out(
        self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None, request: Request
    ) -> tuple[Episodes, Status]:
        self.excused.update(self.problem.accounts.stopped_by)
        request = request._replace(warm_up=self.env.warm_up, excused=frozenset(self.excused))
        played, status = super()._roll_out(rule, seeds, draws, request)
        if played.slots is not None:
            timed_out = played.lengths[~played.terminated & (played.slots[:, 1] == 0)]
            self.env.has_uneven_firsts |= len(np.unique(timed_out)) > 1
        return played, status

    def error(self, failure: Failure) -> Exception:
        self.problem.accounts.stopped_by.append(failure.seed)
        advice = "Raise skip_failures" if self.may_fail else "Set skip_failures=0.01"
        return extended(
            super().error(failure),
            "If you resume the run, it goes on from its last checkpoint and skips this episode should it fail again. "
            f"{advice} to skip up to that share of all episodes.",
        )


def spaces_of(env: Any) -> tuple[Any, Any]:
    """Return the spaces of one copy's observations and actions."""
    if isinstance(env, FiniteCMDP):
        return Discrete(env.states), Discrete(env.actions)
    return _space_of(env, "observation"), _space_of(env, "action")


def actions_of(env: Any, settings: Settings) -> Actions:
    space = spaces_of(env)[1]
    if settings.action_range is None and is_unbounded(space):
        space = clipped_to(env) or space
    return read_actions(within_range(space, settings.action_range), settings.action_grid)


def rows_of(env: Any, settings: Settings) -> Rows:
    """Return the observations as a network reads them."""
    space, actions = spaces_of(env)
    if settings.action_features is not None and not isinstance(actions, Discrete):
        raise InputError(f"action_features describe the actions of a Discrete space, but the space is {actions}.")
    key = queue_key(space, settings.action_features)
    if key is not None and (space[key].shape or [None])[0] != actions.n:
        raise InputError(
            f"action_features: the observation's '{key}' must have a row for each of {actions.n} actions, but its "
            f"space is {space[key]}."
        )
    rows = Rows(space, key)
    if stacks_frames(env):
        rows.pictures = [leaf for leaf in rows.pictures if len(leaf.shape) > 2]
    return rows


def queue_key(observations: gym.Space, given: Any) -> str | None:
    """Return `action_features` if it is a key of the observation, and None if it stands for an array."""
    keys = list(observations.spaces) if isinstance(observations, Dict) else []
    if not isinstance(given, str) or (references.is_reference(given) and given not in keys):
        return None
    if given not in keys:
        raise InputError(
            f"action_features must be an array [action, feature], or a key of a Dict observation, but '{given}' is "
            f"not in {observations!s:.300}.{suggest(given, keys)}"
        )
    return given


def require_learnable(actions: Actions, own: gym.Space, settings: Settings) -> None:
    """Refuse a space that a user's controller can play, but a policy cannot. `own` is the environment's."""
    if actions.options > MOST_OPTIONS and settings.action_features is None:
        raise InputError(
            f"the action space {actions.space} has more values than the limit of {MOST_OPTIONS:,} for actions that are "
            "learnt one by one. Describe them with action_features, or split the space with MultiDiscrete."
        )
    for at, leaf in enumerate(leaves_of(own)):
        if leaf.is_box and type(leaf.space).contains not in (Box.contains, Simplex.contains):
            draws = np.random.default_rng(0).random((TRIED, *actions.choice_shape))
            tried = actions.parts(actions.sample(actions.uniform(TRIED), draws))[at]
            for action in (each for each in tried if not leaf.space.contains(each)):
                raise InputError(
                    f"the action space {type(leaf.space).__name__} does not contain {action}, although that is within "
                    "its bounds, and a policy knows only those. For shares that sum to one, use "
                    f"rpgpd_torch.Simplex({leaf.width}). Otherwise take any action of a Box, and correct it in step()."
                )


def _space_of(env: Any, role: str) -> Any:
    name = f"single_{role}_space" if isinstance(env, VectorEnv) else f"{role}_space"
    space = getattr(env, name, None)
    if not isinstance(space, gym.Space):
        raise InputError(f"the environment's {name} must be a Gymnasium space, found {space!r}.")
    return space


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
