"""A simulator as a source of episodes: one view of whatever the user passed as `env`."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete
from gymnasium.vector import VectorEnv
from torch import Tensor

from rpgpd_torch.checks.audit import Audit, Played
from rpgpd_torch.checks.replays import MOST_STAGES
from rpgpd_torch.config import references
from rpgpd_torch.config.schema import Settings
from rpgpd_torch.constraints import Constraint, Spending
from rpgpd_torch.envs.actors import Actor, Controller, EnvironmentSpec, Failure, Log, Request
from rpgpd_torch.envs.copies import EnvSource, Source, open_source, require_enforceable, total_memory
from rpgpd_torch.envs.sampler import Accounts, Player, Pool, Sampler
from rpgpd_torch.envs.signals import Signals
from rpgpd_torch.envs.wrappers import Horizon, Registered, clipped_to, horizon_of, stacks_frames
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.errors import InputError, extended, require_memory, suggest
from rpgpd_torch.finite.cmdp import FiniteCMDP
from rpgpd_torch.finite.model import Model, ModelEnv
from rpgpd_torch.finite.solution import ExactSolution, with_totals
from rpgpd_torch.finite.toy_text import UnknownModelError, read_model
from rpgpd_torch.policy.controllers import Setting, read_controller
from rpgpd_torch.sources.workers import RemotePool
from rpgpd_torch.spaces.actions import Actions, JointActions
from rpgpd_torch.spaces.axes import MOST_OPTIONS, is_unbounded, read_actions, within_range
from rpgpd_torch.spaces.given import GivenActions
from rpgpd_torch.spaces.leaves import leaves_of
from rpgpd_torch.spaces.observations import Indexer, Rows, count_values
from rpgpd_torch.spaces.simplex import Simplex

# The random actions on which a Box's own `contains` is tried.
TRIED = 64

# Without `num_envs`: the most copies in one process, and the share of memory that those of all processes may take.
MOST_COPIES, COPIES_MEMORY = 128, 0.25
# Training's checks play about this many episodes. They are cut short to take this share of its steps, but not to
# fewer stages than this.
CHECK_EPISODES, CHECK_SHARE, FEWEST_STAGES = 35, 0.1, 8
# A finite space other than Discrete gets a table by default while stages × states × actions stays within this.
SMALL_TABLE = 1_000_000

# Beyond this share of failed episodes, or `skip_failures` if that is more, a trial or a check stops with their error.
TRIAL_FAILURES = 0.05

NOT_WHOLE = (
    "episodes go on beyond the horizon of {0.steps}, which was taken from the {0.source}, so only their beginnings are "
    "played. Give the horizon: the most steps in an episode"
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


class Problem:
    """An environment with its constraints and horizon.

    Args:
        find_horizon: Returns it for the environment, where a stored run has a say in it.
        stepped: Whether a controller will play, so that a known model too must be stepped.

    Attributes:
        time: The horizon, with where it comes from.
        warm_up: Whether a batched simulator's first episodes after a reset are passed over, since it shortens them.
        originals: What the attributes that were set had been at first, where that is known.
        checked: With `overspend`, the episodes that the checks have played, without their observations.
        sample: What the environment's spaces and model are read from. It may have been closed.
        source: Its copies; None when the known model is sampled with tensors instead.
        action_space: The environment's own. `actions` may be a part of it, or a grid.
        features: `[state, action, dim]`, if the problem brings its own.
        origin: What a policy should remember of logs that it is learnt from.
        observations: An `Indexer` when the learner works on a table of states, else `Rows`.
    """

    features: Tensor | None

    def __init__(
        self,
        env: EnvSource,
        constraints: Sequence[Constraint],
        settings: Settings | None = None,
        find_horizon: Callable[[Any], Horizon] | None = None,
        *,
        stepped: bool = False,
    ) -> None:
        settings = settings or Settings()
        self._begin(constraints, settings)
        self.use_masks = settings.action_masks and not settings.simulate
        if not settings.workers:
            require_enforceable(settings.step_timeout)
        width = settings.num_envs or MOST_COPIES
        memory = None if settings.num_envs else COPIES_MEMORY * total_memory() / max(settings.workers, 1)
        opened = open_source(env, width, memory, settings.step_timeout)
        self.source = opened if isinstance(opened, Source) else None
        self.sample: Any = opened.envs[0] if isinstance(opened, Source) else opened
        self.signals = Signals(self.constraints, settings.reward_weights, self.sample)
        self.time = find_horizon(self.sample) if find_horizon else horizon_of(self.sample, settings.horizon)
        self.horizon = self.time.steps
        if isinstance(self.sample, FiniteCMDP):
            self.features = self.sample.features
        space, self.action_space = spaces_of(self.sample)
        self.actions = actions_of(self.sample, settings)
        self.observations = Indexer(space) if self._wants_table(space, settings) else rows_of(self.sample, settings)
        if isinstance(self.sample, VectorEnv):
            self.model  # noqa: B018  Its members' processes can only be asked while it is open.
        if self.source is None or settings.simulate:
            self._play_the_model(width, stepped or settings.baseline is not None)
        elif settings.num_envs == 1 and not settings.workers:
            self.source.kept = True
        self._specify()

    def _begin(self, constraints: Sequence[Constraint], settings: Settings) -> None:
        self.settings, self.constraints = settings, distinct(constraints)
        self.accounts, self.warm_up = Accounts({each.name: 0.0 for each in self.constraints}), False
        self.spending = Spending(self.constraints)
        self.originals: dict[str, Any] = {}
        self.checked: list[Episodes] = []
        self.features, self.history, self.has_uneven_firsts = None, settings.history, False
        self.origin: dict[str, Any] | None = None

    def _specify(self) -> None:
        self.spec = EnvironmentSpec(
            self.observations,
            self.actions,
            self.signals,
            self.horizon,
            self.use_masks,
            self.spending,
            self.settings.step_timeout,
        )

    def _play_the_model(self, width: int, stepped: bool) -> None:
        model, self.source = self.require_model(), None
        if stepped or self.spending or not self.tabular:
            make = partial(ModelEnv, model, [each.name for each in self.constraints])
            self.source = Source(make, make(), width, owned=True)
            self.signals = Signals([Constraint(each.name, at_most=0) for each in self.constraints])

    @property
    def tabular(self) -> bool:
        return isinstance(self.observations, Indexer)

    @property
    def copies(self) -> int:
        """The size of a vector environment that is stepped as a whole; else 0."""
        return self.source.copies if self.source is not None and self.source.kind == "vector" else 0

    @property
    def promises_whole_episodes(self) -> bool:
        """Whether the horizon stands for the environment's own end. Made by its id, it has had its limit taken off."""
        return self.time.source != "given" and not isinstance(self.pool.source.make, Registered)

    @property
    def states(self) -> int:
        """The number of states of a table: one for each observation and each cell of the spending."""
        return Indexer(self.observations.space).size * self.spending.cells

    @property
    def table_size(self) -> int | None:
        """The number of a table's entries; None for a network."""
        return self.horizon * self.states * self.actions.options if self.tabular else None

    @cached_property
    def pool(self) -> Pool:
        """Plays in this process."""
        if self.source is None:
            raise InputError("this problem is sampled from its model, and has no environment to play.")
        return Pool(self.source, self.spec)

    @cached_property
    def player(self) -> Player:
        """Plays where the settings say: in this process, or on workers."""
        settings = self.settings
        return (
            RemotePool(self.pool, settings.engine, settings.workers, settings.ray_address, bool(settings.overspend))
            if settings.workers
            else self.pool
        )

    @cached_property
    def audit(self) -> Audit:
        return Audit(self.player, self._add_check)

    @property
    def probed_observations(self) -> np.ndarray:
        return self.audit.report.observations

    def _add_check(self, played: Episodes, log: Log) -> None:
        self.accounts.add_check(played, log)
        if self.settings.overspend and len(played.lengths):
            self.checked.append(replace(played, observations=played.observations[:0].copy()))

    def controller(self, given: Any, role: str, seed: np.random.SeedSequence) -> Controller:
        """Return a user's controller or baseline in the form that plays. A `Policy` draws from the `seed`."""
        actions = GivenActions(self.action_space, self.actions)
        return read_controller(given, role, Setting(self.spec, actions, self.sample), seed)

    def in_use(self, stages: int = MOST_STAGES) -> AbstractContextManager[None]:
        """Check that many stages of the environment around training or a trial, and then release copies and workers."""
        return nullcontext() if self.source is None else self.audit.use(min(stages, self.horizon, MOST_STAGES))

    def stages_to_check(self, steps: float) -> int:
        """Return how long the checks' episodes may be, around that many steps of training."""
        if self.settings.overspend:  # They count in the running mean, as whole episodes.
            return self.horizon
        return max(int(CHECK_SHARE * steps / (CHECK_EPISODES * max(self.copies, 1))), FEWEST_STAGES)

    def figures(self) -> dict[str, Any]:
        """Return what it adds to a run's summary."""
        return self.accounts.figures()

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


def distinct(constraints: Sequence[Constraint]) -> tuple[Constraint, ...]:
    if not isinstance(constraints, Sequence) or not all(isinstance(each, Constraint) for each in constraints):
        raise InputError(f"constraints must be a list of Constraint objects, found {constraints!r}.")
    names = [each.name for each in constraints]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two constraints are named '{name}'. Give each its own name.")
    return tuple(constraints)


class ProblemSampler(Sampler):
    """`record` is one of the methods of the problem's `Accounts`."""

    def __init__(
        self,
        problem: Problem,
        seed: np.random.SeedSequence,
        record: Callable[[Episodes, Log], None],
        may_fail: float = TRIAL_FAILURES,
    ) -> None:
        super().__init__(problem.player, problem.constraints, seed, max(may_fail, problem.settings.skip_failures))
        self.problem, self.record = problem, record

    def _play(self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None, request: Request) -> tuple[Episodes, Log]:
        problem, findings = self.problem, self.problem.audit.findings
        played, log = self.player.play(rule, seeds, draws, request)
        self.record(played, log)
        for doubt in sorted(log.doubts):
            findings.doubt(doubt)
        if log.cut and not request.stages and problem.promises_whole_episodes:
            findings.doubt(NOT_WHOLE.format(problem.time))
        findings.announce()
        return played, log


class TrainingSampler(ProblemSampler):
    """It notes whether a vector environment times out its first episodes at different stages."""

    def __init__(self, problem: Problem, seed: np.random.SeedSequence) -> None:
        super().__init__(problem, seed, problem.accounts.add_training, may_fail=0.0)

    def _play(self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None, request: Request) -> tuple[Episodes, Log]:
        self.excused.update(self.problem.accounts.stopped_by)
        request = request._replace(warm_up=self.problem.warm_up, excused=frozenset(self.excused))
        played, log = super()._play(rule, seeds, draws, request)
        if played.slots is not None:
            self.problem.has_uneven_firsts |= (
                len(np.unique(played.lengths[~played.terminated & (played.slots[:, 1] == 0)])) > 1
            )
        return played, log

    def error(self, failure: Failure) -> Exception:
        self.problem.accounts.stopped_by.append(failure.seed)
        advice = "Raise skip_failures" if self.may_fail else "Set skip_failures=0.01"
        return extended(
            super().error(failure),
            "If you resume the run, it goes on from its last checkpoint and skips this episode should it fail again. "
            f"{advice} to skip up to that share of all episodes.",
        )


class TrialSampler(ProblemSampler):
    """Keeps in `ends` the first and the latest episodes in full.

    One copy plays where that is safer: copies that ignore the seed cannot be shown to leave each other alone, and a
    number that builds up would be spread thinly over many.
    """

    def __init__(self, problem: Problem, seed: np.random.SeedSequence) -> None:
        super().__init__(problem, seed, problem.accounts.add_trial)
        findings = problem.audit.findings
        self.player = problem.player if findings.seeded else problem.pool
        self.width = 1 if findings.counters or not findings.seeded else None
        self.ends: list[Played] = []

    def _play(self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None, request: Request) -> tuple[Episodes, Log]:
        given = rule.actions if isinstance(rule, Controller) else None
        play = partial(super()._play, rule, seeds, draws, request._replace(width=self.width))
        played, log = play()
        if len(played.lengths):
            self.ends[1:] = [Played(seeds[~log.lost], played, lambda: play()[0], given)]
        return played, log
