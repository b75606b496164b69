"""One view of whatever the user passed as `env`."""

from collections.abc import Sequence
from functools import cached_property, partial

import gymnasium as gym
from gymnasium.spaces import Discrete
from gymnasium.vector import VectorEnv
from torch import Tensor

from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.finite import FiniteCMDP
from rpgpd_torch.envs.model import Model
from rpgpd_torch.envs.model_env import ModelEnv
from rpgpd_torch.envs.pool import Pool
from rpgpd_torch.envs.signals import Signals
from rpgpd_torch.envs.source import EnvSource, horizon_of, open_source, registered, space_of
from rpgpd_torch.envs.toy_text import UnknownModelError, read_model
from rpgpd_torch.errors import InputError, require_memory
from rpgpd_torch.exact.solution import ExactSolution
from rpgpd_torch.settings.schema import Settings
from rpgpd_torch.spaces.actions import Actions
from rpgpd_torch.spaces.observations import Indexer, Rows, count_values

# A finite space other than Discrete gets a table by default while stages × states × actions stays within this.
SMALL_TABLE = 1_000_000


class Problem:
    """An environment with its constraints and horizon.

    Attributes:
        make: Builds a Gymnasium environment; None when the known model is sampled with tensors instead.
        vectorised: Whether what `make` builds is a vector environment.
        features: `[state, action, dim]`, if the problem brings its own.
        observations: An `Indexer` when the learner works on a table of states, else `Rows`.
    """

    def __init__(self, env: EnvSource, constraints: Sequence[Constraint], settings: Settings | None = None) -> None:
        settings = settings or Settings()
        self.constraints, self.use_masks = _distinct(constraints), settings.action_masks
        self.signals = Signals(self.constraints, settings.reward_weights)
        self.make, self.sample = open_source(registered(env, {}) if isinstance(env, str) else env)
        self.vectorised = isinstance(self.sample, VectorEnv)
        self.features: Tensor | None = None
        if isinstance(self.sample, FiniteCMDP):
            self.horizon, self.features = settings.horizon or self.sample.horizon, self.sample.features
            space, action_space = Discrete(self.sample.states), Discrete(self.sample.actions)
        else:
            self.horizon = horizon_of(self.sample, settings.horizon)
            prefix = "single_" if self.vectorised else ""
            space, action_space = (space_of(self.sample, f"{prefix}{role}_space") for role in ("observation", "action"))
            self.sample.close()
        self.actions = Actions(action_space, settings.action_grid)
        self.observations = Indexer(space) if self._wants_table(space, settings) else Rows(space)
        if isinstance(self.sample, FiniteCMDP) or settings.simulate:
            model = self.require_model()
            self.make = None
            if not self.tabular:
                self.make = partial(ModelEnv, model, [each.name for each in self.constraints])
                self.signals = Signals([Constraint(each.name, at_most=0) for each in self.constraints])

    @property
    def tabular(self) -> bool:
        return isinstance(self.observations, Indexer)

    @property
    def states(self) -> int:
        """The number of states of a table."""
        return Indexer(self.observations.space).size

    def pool(self, size: int) -> Pool:
        assert self.make is not None
        return Pool(
            self.make,
            size,
            self.vectorised,
            self.signals,
            self.horizon,
            self.use_masks,
            self.observations,
            self.actions,
        )

    @property
    def model(self) -> Model | None:
        """The model, where it is known."""
        return self._model if isinstance(self._model, Model) else None

    @cached_property
    def solution(self) -> ExactSolution | None:
        return None if self.model is None else self.require_solution()

    def require_solution(self) -> ExactSolution:
        model = self.require_model()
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
            return read_model(self.sample, self.signals, self.horizon)
        except UnknownModelError as error:
            return error

    def _wants_table(self, space: gym.Space, settings: Settings) -> bool:
        if settings.features is not None or settings.pretrained is not None or settings.critic == "mlp":
            return settings.features == "one_hot"
        size = count_values(space)
        return isinstance(space, Discrete) or (
            size is not None and self.horizon * size * self.actions.size <= SMALL_TABLE
        )


def _distinct(constraints: Sequence[Constraint]) -> tuple[Constraint, ...]:
    if not isinstance(constraints, Sequence) or not all(isinstance(each, Constraint) for each in constraints):
        raise InputError(f"constraints must be a list of Constraint objects, found {constraints!r}.")
    names = [each.name for each in constraints]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two constraints are named '{name}'. Give each its own name.")
    return tuple(constraints)
