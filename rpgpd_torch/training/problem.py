"""One view of whatever the user passed as `env`."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.vector import VectorEnv
from torch import Tensor

from rpgpd_torch.constraints import Constraint
from rpgpd_torch.deadlines import require_enforceable
from rpgpd_torch.envs.checks.audit import Audit
from rpgpd_torch.envs.checks.replays import MOST_STAGES
from rpgpd_torch.envs.controller import Controller
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.finite import FiniteCMDP
from rpgpd_torch.envs.horizon import Horizon, horizon_of
from rpgpd_torch.envs.log import Log
from rpgpd_torch.envs.model import Model
from rpgpd_torch.envs.model_env import ModelEnv
from rpgpd_torch.envs.pool import Player, Pool
from rpgpd_torch.envs.registry import Registered
from rpgpd_torch.envs.signals import Signals
from rpgpd_torch.envs.source import EnvSource, Source, open_source
from rpgpd_torch.envs.spec import EnvironmentSpec
from rpgpd_torch.envs.toy_text import UnknownModelError, read_model
from rpgpd_torch.errors import InputError, require_memory
from rpgpd_torch.exact.solution import ExactSolution
from rpgpd_torch.exact.with_totals import with_totals
from rpgpd_torch.memory import total_memory
from rpgpd_torch.parallel.remote_pool import RemotePool
from rpgpd_torch.policy.controllers import Setting, read_controller
from rpgpd_torch.settings.schema import Settings
from rpgpd_torch.spaces.action_kinds import MOST_OPTIONS
from rpgpd_torch.spaces.actions import JointActions
from rpgpd_torch.spaces.given import GivenActions
from rpgpd_torch.spaces.observations import Indexer, count_values
from rpgpd_torch.spending import Spending
from rpgpd_torch.training.accounts import Accounts
from rpgpd_torch.training.spaces import actions_of, rows_of, spaces_of

# Without `num_envs`: the most copies in one process, and the share of memory that those of all processes may take.
MOST_COPIES, COPIES_MEMORY = 128, 0.25
# Training's checks play about this many episodes. They are cut short to take this share of its steps, but not to
# fewer stages than this.
CHECK_EPISODES, CHECK_SHARE, FEWEST_STAGES = 35, 0.1, 8
# A finite space other than Discrete gets a table by default while stages × states × actions stays within this.
SMALL_TABLE = 1_000_000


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
        self.features, self.history = None, settings.history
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
