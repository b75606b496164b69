"""Reading the model of a Gymnasium environment that publishes its transition table, `P`."""

import math
from collections import UserDict
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.spaces import Discrete
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, RecordEpisodeStatistics, TimeLimit

from rpgpd_torch.constraints import Step
from rpgpd_torch.envs.signals import Signals
from rpgpd_torch.envs.wrappers import attribute, member_attribute, members
from rpgpd_torch.errors import InputError
from rpgpd_torch.finite.cmdp import SUM_TOLERANCE
from rpgpd_torch.finite.model import Model

HARMLESS_WRAPPERS = (TimeLimit, OrderEnforcing, PassiveEnvChecker, RecordEpisodeStatistics)


class UnknownModelError(InputError):
    """The model cannot be read, or cannot be trusted. Learning from samples still works."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"the model is not known: {reason}.")


class _NoInfo(UserDict[str, Any]):
    """Stands in for `info`, which the table lacks, and notes any attempt to read it."""

    def __init__(self) -> None:
        self.touched = False

    @property
    def data(self) -> dict[str, Any]:  # type: ignore[override]
        self.touched = True
        return {}


class _ListedStep(Step):
    """A step of the table at some stage, which notes whether a signal asks about the stage."""

    at: int
    horizon: int
    asked: list[bool]

    @property
    def stage(self) -> int:  # type: ignore[override]
        self.asked.append(True)
        return self.at

    @property
    def truncated(self) -> bool:  # type: ignore[override]
        return self.stage + 1 == self.horizon


def read_model(env: Any, readers: Signals, horizon: int, use_masks: bool) -> Model:
    """Tabulate `env.unwrapped.P`, or raise `UnknownModelError` if stepping `env` could differ from it."""
    if not isinstance(env, VectorEnv):
        return _read_table(env, readers, horizon, use_masks)
    if type(env) is AsyncVectorEnv and member_attribute(env, "P", read=False) is not None:
        copies = [make() for make in env.env_fns]
    else:
        copies = members(env) if type(env) is SyncVectorEnv else []
    if not copies:
        raise UnknownModelError("the vector environment is not a bare list of environments with a table P")
    for each in copies:
        _require_faithful_table(each)
    tables = [(attribute(each, "P"), list(attribute(each, "initial_state_distrib"))) for each in copies]
    if any(each != tables[0] for each in tables):
        raise UnknownModelError("the members of the vector environment differ")
    if len({min(attribute(each, "_max_episode_steps") or horizon, horizon) for each in copies}) > 1:
        raise UnknownModelError("the members of the vector environment have different time limits")
    return _read_table(copies[0], readers, horizon, use_masks)


def _read_table(env: Any, readers: Signals, horizon: int, use_masks: bool) -> Model:
    _require_faithful_table(env)
    core: Any = env.unwrapped
    states, actions = int(env.observation_space.n), int(env.action_space.n)
    listed = {(action, state): core.P[state][action] for action in range(actions) for state in range(states)}
    shape = (max(map(len, listed.values())), actions, states)
    probability, successor = np.zeros(shape), np.full(shape, states)
    steps = {}
    for (action, state), outcomes in listed.items():
        for outcome, (weight, following, reward, done) in enumerate(outcomes):
            at = outcome, action, state
            probability[at], steps[at] = weight, (state, action, reward, following, done)
            if not done:
                successor[at] = following
    wrong = np.argwhere(~(np.abs(probability.sum(0) - 1) <= SUM_TOLERANCE))
    if len(wrong):
        action, state = wrong[0]
        total = probability[:, action, state].sum()
        raise InputError(f"P: the row for state {state}, action {action} sums to {total:.6g}, not 1.")

    values = _tabulate(readers, list(steps.values()), horizon)
    signals = np.zeros((*values.shape[:2], *shape))
    signals[:, :, *np.array(list(steps)).T] = values
    initial = np.array(core.initial_state_distrib, dtype=np.float64)
    tensor = torch.from_numpy
    model = Model(horizon, tensor(initial), tensor(probability[None]), tensor(successor), tensor(signals))
    if use_masks and hasattr(core, "action_mask"):
        return replace(model, allowed=tensor(np.array([core.action_mask(state) for state in range(states)], bool).T))
    return model


def _tabulate(readers: Signals, steps: list[tuple[Any, ...]], horizon: int) -> np.ndarray:
    """Return `[stage, signal, step]`, with a single stage unless a signal asks about it."""
    asked: list[bool] = []

    def at_stage(stage: int, order: np.ndarray) -> np.ndarray:
        own, table = readers.for_episode(), np.zeros((1 + len(readers.constraints), len(steps)))
        for position in order:
            step = _ListedStep(*steps[position], _NoInfo())  # type: ignore[call-arg]
            step.at, step.horizon, step.asked = stage, horizon, asked
            table[:, position] = _read_listed(own, step)
        return table

    order = np.arange(len(steps))
    stages = [at_stage(0, order)]
    if asked:
        stages += [at_stage(stage, order) for stage in range(1, horizon)]
    # A signal that remembers earlier steps, or draws random numbers, gives another table in another order.
    shuffled = np.random.default_rng(0).permutation(order)
    if not all(
        np.array_equal(stages[stage], at_stage(stage, shuffled)) for stage in {0, len(stages) // 2, len(stages) - 1}
    ):
        raise UnknownModelError("a signal depends on more than its step")
    return np.stack(stages)


def _read_listed(readers: Signals, step: Step) -> list[float]:
    info: Any = step.info
    values: list[float] = []
    try:
        readers.read(step, values)
        if not all(map(math.isfinite, values)):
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
