"""Reading the model of a Gymnasium environment that publishes its transition table, `P`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, RecordEpisodeStatistics, TimeLimit

from rpgpd_torch.constraints import Constraint, Step
from rpgpd_torch.envs.finite import SUM_TOLERANCE
from rpgpd_torch.envs.model import Model
from rpgpd_torch.envs.signals import as_number, read_signals
from rpgpd_torch.envs.spaces import Indexer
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


def read_model(env: gym.Env, constraints: Sequence[Constraint], horizon: int) -> Model:
    """Tabulate `env.unwrapped.P`, or raise `UnknownModelError` if playing `env` could differ from it."""
    _require_faithful_table(env)
    core: Any = env.unwrapped
    states, actions = Indexer.of(env.observation_space, "observation"), Indexer.of(env.action_space, "action")
    listed = {
        (action, state): core.P[states.value(state)][actions.value(action)]
        for action in range(actions.size)
        for state in range(states.size)
    }
    shape = (max(map(len, listed.values())), actions.size, states.size)
    probability, successor = np.zeros(shape), np.full(shape, states.size)
    signals = np.zeros((1 + len(constraints), *shape))
    for (action, state), outcomes in listed.items():
        for outcome, (chance, following, reward, done) in enumerate(outcomes):
            at = outcome, action, state
            probability[at] = chance
            if not done:
                successor[at] = states.index(following)
            step = Step(states.value(state), actions.value(action), as_number(reward), following, done, {})
            signals[:, *at] = _tabulated_signals(constraints, step)
    wrong = np.argwhere(~(np.abs(probability.sum(0) - 1) <= SUM_TOLERANCE))
    if len(wrong):
        action, state = wrong[0]
        total = probability[:, action, state].sum()
        raise InputError(f"P: the row for state {state}, action {action} sums to {total:.6g}, not 1.")
    initial = np.array(core.initial_state_distrib, dtype=np.float64)
    tensor = torch.from_numpy
    return Model(horizon, tensor(initial), tensor(probability[None]), tensor(successor), tensor(signals[None]))


def _tabulated_signals(constraints: Sequence[Constraint], step: Step) -> list[float]:
    info = _NoInfo()
    try:
        values = read_signals(constraints, step._replace(info=info))
    except InputError as error:
        # The table also lists steps that cannot happen, and a signal may fail on those alone.
        if not info.touched:
            raise UnknownModelError(f"on a step listed in P, {str(error).rstrip('.')}") from error
    if info.touched:
        raise UnknownModelError("a signal reads info, which the table P does not list")
    return values


def _require_faithful_table(env: gym.Env) -> None:
    core = env.unwrapped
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
