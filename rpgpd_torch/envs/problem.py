"""One view of whatever the user passed as `env`."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import gymnasium as gym
from torch import Tensor

from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.finite import FiniteCMDP
from rpgpd_torch.envs.model import Model
from rpgpd_torch.envs.spaces import Indexer
from rpgpd_torch.envs.toy_text import UnknownModelError, read_model
from rpgpd_torch.errors import InputError
from rpgpd_torch.evaluation.truth import Truth

EnvSource = str | FiniteCMDP | Callable[[], Any]


class Problem:
    """An environment with its constraints and horizon.

    Attributes:
        make: Builds a Gymnasium environment; None for a `FiniteCMDP`.
        features: `[state, action, dim]`, if the problem brings its own.
    """

    def __init__(self, env: EnvSource, constraints: Sequence[Constraint], horizon: int | None) -> None:
        self.constraints = _distinct(constraints)
        self.make: Callable[[], gym.Env] | None = None
        self.features: Tensor | None = None
        if isinstance(env, str):
            env = registered(env, {}, horizon)
        if isinstance(env, gym.Env) or not (isinstance(env, FiniteCMDP) or callable(env)):
            raise InputError(
                "env must be a Gymnasium id, a FiniteCMDP, or a function that builds an environment "
                f"(several copies are stepped at once), found {env!r}."
            )
        self.sample = env if isinstance(env, FiniteCMDP) else env()
        if isinstance(self.sample, FiniteCMDP):
            self.horizon = horizon or self.sample.horizon
            self.observations, self.actions = Indexer(self.sample.states), Indexer(self.sample.actions)
            self.features = self.sample.features
            self.require_model()
        elif isinstance(self.sample, gym.Env) and callable(env):
            self.make = env
            self.horizon = _horizon(self.sample, horizon)
            self.observations = Indexer.of(self.sample.observation_space, "observation")
            self.actions = Indexer.of(self.sample.action_space, "action")
        else:
            raise InputError(f"the environment function returned {self.sample!r}, not a gymnasium.Env or a FiniteCMDP.")

    @cached_property
    def _model(self) -> Model | UnknownModelError:
        if isinstance(self.sample, FiniteCMDP):
            return self.sample.model(self.constraints, self.horizon)
        try:
            return read_model(self.sample, self.constraints, self.horizon)
        except UnknownModelError as error:
            return error

    @property
    def model(self) -> Model | None:
        """The model, where it is known."""
        return self._model if isinstance(self._model, Model) else None

    @cached_property
    def truth(self) -> Truth | None:
        return Truth(self.model, self.constraints) if self.model else None

    def require_model(self) -> Model:
        """Return the model, or raise the reason why it is not known."""
        if isinstance(self._model, UnknownModelError):
            raise self._model
        return self._model


def registered(env_id: str, kwargs: dict[str, Any], horizon: int | None) -> Callable[[], gym.Env]:
    """Return a function that makes a registered environment, with `horizon` as its time limit."""

    def make() -> gym.Env:
        try:
            return gym.make(env_id, **{"max_episode_steps": horizon, "disable_env_checker": True, **kwargs})
        except (gym.error.Error, TypeError, KeyError, ValueError, ImportError) as error:
            raise InputError(f"env '{env_id}' cannot be made: {type(error).__name__}: {error}") from error

    return make


def _distinct(constraints: Sequence[Constraint]) -> tuple[Constraint, ...]:
    if not isinstance(constraints, Sequence) or not all(isinstance(each, Constraint) for each in constraints):
        raise InputError(f"constraints must be a list of Constraint objects, found {constraints!r}.")
    names = [each.name for each in constraints]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two constraints are named '{name}'. Give each its own name.")
    return tuple(constraints)


def _horizon(env: gym.Env, horizon: int | None) -> int:
    limits = []
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.TimeLimit):
            limits.append(env._max_episode_steps)
        env = env.env
    if horizon is None:
        if not limits:
            raise InputError("the environment has no time limit. Give a horizon: the most steps in an episode.")
        return min(limits)
    if limits and min(limits) < horizon:
        raise InputError(
            f"horizon is {horizon}, but the environment's time limit ends episodes after {min(limits)} steps. "
            "Lower the horizon or raise the limit."
        )
    return horizon
