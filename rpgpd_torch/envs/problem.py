"""One view of whatever the user passed as `env`."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import gymnasium as gym
from gymnasium.spaces import Discrete
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv
from torch import Tensor

from rpgpd_torch.config import Settings
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.finite import FiniteCMDP
from rpgpd_torch.envs.model import Model
from rpgpd_torch.envs.model_env import ModelEnv
from rpgpd_torch.envs.signals import Signals
from rpgpd_torch.envs.toy_text import UnknownModelError, read_model
from rpgpd_torch.errors import InputError
from rpgpd_torch.evaluation.truth import Truth
from rpgpd_torch.limits import require_memory
from rpgpd_torch.spaces.actions import Actions
from rpgpd_torch.spaces.observations import Indexer, Rows, count_values

EnvSource = str | FiniteCMDP | Callable[[], Any]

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
        self.make, self.sample = _open(registered(env, {}) if isinstance(env, str) else env)
        self.vectorised = isinstance(self.sample, VectorEnv)
        self.features: Tensor | None = None
        if isinstance(self.sample, FiniteCMDP):
            self.horizon, self.features = settings.horizon or self.sample.horizon, self.sample.features
            space, action_space = Discrete(self.sample.states), Discrete(self.sample.actions)
        else:
            self.horizon = _horizon(self.sample, settings.horizon)
            prefix = "single_" if self.vectorised else ""
            space, action_space = (_space(self.sample, f"{prefix}{role}_space") for role in ("observation", "action"))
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
    def model(self) -> Model | None:
        """The model, where it is known."""
        return self._model if isinstance(self._model, Model) else None

    @cached_property
    def truth(self) -> Truth | None:
        if self.model is None:
            return None
        cells = self.horizon * self.model.actions * self.model.states
        require_memory(8 * cells * (8 + len(self.constraints)), "exact evaluation", "Lower the horizon.")
        return Truth(self.model, self.constraints)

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


def registered(env_id: str, kwargs: dict[str, Any]) -> Callable[[], gym.Env]:
    """Return a function that makes a registered environment. The horizon takes the place of its time limit."""

    def make() -> gym.Env:
        try:
            # Gymnasium's own checker and time limit take only five-value steps, and the pool needs neither.
            env = gym.make(env_id, **{"max_episode_steps": -1, "disable_env_checker": True, **kwargs})
        except (gym.error.Error, TypeError, KeyError, ValueError, ImportError) as error:
            raise InputError(f"env '{env_id}' cannot be made: {type(error).__name__}: {error}") from error
        return env

    return make


def _open(env: Any) -> tuple[Any, Any]:
    """Return the function that builds environments, and one of them."""
    if isinstance(env, FiniteCMDP):
        return None, env
    if isinstance(env, gym.Env) or not callable(env):
        raise InputError(
            "env must be a Gymnasium id, a FiniteCMDP, or a function that builds an environment "
            f"(several copies are stepped at once), found {env!r}."
        )
    sample = env()
    if isinstance(sample, SyncVectorEnv | AsyncVectorEnv):
        sample.close()
        return _open(sample.env_fns[0])
    if not isinstance(sample, gym.Env | VectorEnv | FiniteCMDP):
        raise InputError(f"the environment function returned {sample!r}, not a gymnasium.Env or a FiniteCMDP.")
    return env, sample


def _space(env: Any, name: str) -> Any:
    space = getattr(env, name, None)
    if not isinstance(space, gym.Space):
        raise InputError(f"the environment's {name} must be a Gymnasium space, found {space!r}.")
    return space


def _distinct(constraints: Sequence[Constraint]) -> tuple[Constraint, ...]:
    if not isinstance(constraints, Sequence) or not all(isinstance(each, Constraint) for each in constraints):
        raise InputError(f"constraints must be a list of Constraint objects, found {constraints!r}.")
    names = [each.name for each in constraints]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two constraints are named '{name}'. Give each its own name.")
    return tuple(constraints)


def _horizon(env: Any, horizon: int | None) -> int:
    limits, spec = [], getattr(env.unwrapped, "spec", None)
    if isinstance(env, VectorEnv) and spec and spec.max_episode_steps:
        limits.append(spec.max_episode_steps)
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.TimeLimit):
            limits.append(env._max_episode_steps)
        env = env.env
    if limits and horizon is not None and min(limits) < horizon:
        raise InputError(
            f"horizon is {horizon}, but the environment's time limit ends episodes after {min(limits)} steps. "
            "Lower the horizon or raise the limit."
        )
    usual: Any = spec and spec.id in gym.registry and gym.registry[spec.id].max_episode_steps
    if not (horizon or limits or usual):
        raise InputError("the environment has no time limit. Give a horizon: the most steps in an episode.")
    return horizon or min(limits, default=usual)
