"""Reading the model of a Gymnasium environment that publishes its transition table, `P`."""

from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.spaces import Discrete
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, RecordEpisodeStatistics, TimeLimit

from rpgpd_torch.constraints import Step
from rpgpd_torch.envs.finite import SUM_TOLERANCE
from rpgpd_torch.envs.model import Model
from rpgpd_torch.envs.signals import Signals
from rpgpd_torch.errors import InputError

HARMLESS_WRAPPERS = (TimeLimit, OrderEnforcing, PassiveEnvChecker, RecordEpisodeStatistics)


class UnknownModelError(InputError):
    """The model cannot be read, or cannot be trusted. Learning from samples still works."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"the model is not known: {reason}.")


class _NoInfo(Mapping[str, Any]):
    """Stands in for `info`, which the table lacks, and notes any attempt to read it."""

    touched = False

    def __getitem__(self, key: str) -> Any:
        self.touched = True
        raise KeyError(key)

    def __iter__(self) -> Iterator[str]:
        self.touched = True
        return iter(())

    def __len__(self) -> int:
        self.touched = True
        return 0


def read_model(env: Any, readers: Signals, horizon: int) -> Model:
    """Tabulate `env.unwrapped.P`, or raise `UnknownModelError` if playing `env` could differ from it."""
    _require_faithful_table(env)
    core: Any = env.unwrapped
    states, actions = int(env.observation_space.n), int(env.action_space.n)
    listed = {(action, state): core.P[state][action] for action in range(actions) for state in range(states)}
    shape = (max(map(len, listed.values())), actions, states)
    probability, successor = np.zeros(shape), np.full(shape, states)
    signals = np.zeros((1 + len(readers.constraints), *shape))
    for (action, state), outcomes in listed.items():
        for outcome, (chance, following, reward, done) in enumerate(outcomes):
            at = outcome, action, state
            probability[at] = chance
            if not done:
                successor[at] = following
            signals[:, *at] = _tabulated_signals(readers, Step(state, action, reward, following, done, {}))
    wrong = np.argwhere(~(np.abs(probability.sum(0) - 1) <= SUM_TOLERANCE))
    if len(wrong):
        action, state = wrong[0]
        total = probability[:, action, state].sum()
        raise InputError(f"P: the row for state {state}, action {action} sums to {total:.6g}, not 1.")
    initial = np.array(core.initial_state_distrib, dtype=np.float64)
    tensor = torch.from_numpy
    return Model(horizon, tensor(initial), tensor(probability[None]), tensor(successor), tensor(signals[None]))


def _tabulated_signals(readers: Signals, step: Step) -> list[float]:
    info = _NoInfo()
    values: list[float] = []
    try:
        readers.read(step._replace(info=info), values)
        readers.check(values)
    except InputError as error:
        # The table also lists steps that cannot happen, and a signal may fail on those alone.
        if not info.touched:
            raise UnknownModelError(f"on a step listed in P, {str(error).rstrip('.')}") from error
    if info.touched:
        raise UnknownModelError("a signal reads info, which the table P does not list")
    return values


def _require_faithful_table(env: gym.Env) -> None:
    core = env.unwrapped
    if not all(isinstance(each, Discrete) and each.start == 0 for each in (env.observation_space, env.action_space)):
        raise UnknownModelError("states and actions are not numbered from 0")
    if not (hasattr(core, "P") and hasattr(core, "initial_state_distrib")):
        raise UnknownModelError("the environment has no P and initial_state_distrib")
    while isinstance(env, gym.Wrapper):
        if type(env) not in HARMLESS_WRAPPERS:
            raise UnknownModelError(f"the table P ignores the wrapper {type(env).__name__}")
        env = env.env
    for method in ("step", "reset"):
        if not getattr(getattr(core, method), "__module__", "").startswith("gymnasium.envs.toy_text"):
            raise UnknownModelError(f"{type(core).__name__} has its own {method}(), which may not follow P")
    if getattr(core, "fickle_passenger", False):
        raise UnknownModelError("the table P leaves out the fickle passenger")
