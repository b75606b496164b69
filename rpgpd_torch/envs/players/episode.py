"""One episode of an ordinary environment, and reading what one copy's `reset` and `step` return."""

import copy
from collections.abc import Generator, Mapping
from typing import Any

import numpy as np
from gymnasium.wrappers import OrderEnforcing

from rpgpd_torch.constraints import Step
from rpgpd_torch.deadlines import limited
from rpgpd_torch.envs.layers import MASK_METHOD, attribute
from rpgpd_torch.envs.spec import EnvironmentSpec
from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.masks import MASK_KEY, holds_mask

LAST_OBSERVATION, LAST_INFO = (
    ("final_obs", "final_observation", "terminal_observation"),
    ("final_info", "terminal_info"),
)


class Episode:
    """`send(None)` resets it, and `send((action, action))` takes a step. Both return whether it goes on.

    The environment may write into the second action, so signals see the first.

    Attributes:
        observation, mask: What the next action is chosen by.
        values: What `Signals.read` has made of its steps.
        unread: The steps that wait for that, if it `defers` them.
        cut: Whether the horizon stopped it, and not the environment.
    """

    length, terminated, cut = 0, False, False
    observation: Any = None
    mask: np.ndarray | None = None
    error: Exception | None = None

    def __init__(self, env: Any, spec: EnvironmentSpec, seed: int, asks_for_masks: bool, defers: bool = False) -> None:
        self.env, self.seed, self.read = env, seed, spec.signals.for_episode().read
        self.values: list[Any] = []
        self.unread: list[Step] = []
        self.send = self._play(spec, asks_for_masks, defers).send

    def _play(self, spec: EnvironmentSpec, asks_for_masks: bool, defers: bool) -> Generator[bool, Any]:
        # This loop runs for every step of training, so attributes are looked up once.
        env, read, values, use_masks, new = self.env, self.read, self.values, spec.use_masks, tuple.__new__
        # It is always reset first, so this wrapper of `gym.make` would only cost two calls a step.
        take = limited((env.env if type(env) is OrderEnforcing else env).step, spec.step_timeout)
        try:
            observation, info = seeded_reset(env, self.seed, spec.step_timeout)
            self.observation = snapshot(observation)
            for stage in range(last := spec.horizon):
                has_mask = use_masks and (asks_for_masks or MASK_KEY in info)
                self.mask = read_mask(spec, self.observation, info, self._called_mask) if has_mask else None
                action, given = yield True
                self.length, result = stage + 1, take(given)
                following, reward, ended, truncated, info = (
                    result if type(result) is tuple and len(result) == 5 else _unpack_step(result)
                )
                if ended or truncated:
                    following, info = before_autoreset(following, info)
                if type(following) is not int:
                    following = snapshot(following)
                step = new(Step, (self.observation, action, reward, following, ended, info))
                step.__dict__ = {"stage": stage, "truncated": bool(truncated) or stage + 1 == last}
                if defers:
                    self.unread.append(detached(step))
                else:
                    read(step, values)
                if ended:
                    # This observation is never used, and some environments leave it invalid.
                    self.terminated = True
                    break
                self.observation = following
                if truncated:
                    break
            else:
                self.cut = True
        except Exception as error:
            self.error = error
        del self.send  # It refers back to this object, which would otherwise wait for the garbage collector.
        yield False

    def read_deferred(self) -> None:
        for step in self.unread:
            self.read(step, self.values)
        self.unread = []

    def _called_mask(self) -> Any:
        masks = attribute(self.env, MASK_METHOD)
        return masks() if callable(masks) else masks


def read_mask(spec: EnvironmentSpec, observation: Any, info: Mapping[str, Any], call_method: Any) -> np.ndarray:
    if holds_mask(spec.observations.space):
        spec.observations.encode([observation])  # This names the fault, if the entry is missing.
        return spec.actions.read_mask(observation[MASK_KEY])
    return spec.actions.read_mask(info[MASK_KEY] if MASK_KEY in info else call_method())


def seeded_reset(env: Any, seed: Any, timeout: float | None) -> tuple[Any, Any]:
    try:
        result = limited(env.reset, timeout)(seed=seed)
    except TypeError as error:
        if "unexpected keyword argument" not in str(error):
            raise
        raise InputError(
            f"the environment must have reset(self, *, seed=None, options=None), returning (observation, info): {error}"
        ) from error
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    if not is_pair or not (hasattr(result[1], "keys") or isinstance(result[1], list | tuple)):
        raise InputError(f"the environment's reset() must return (observation, info), found {result!r}.")
    return result[0], result[1]


def checked_step(result: Any) -> Any:
    if not isinstance(result, tuple | list) or len(result) not in (5, 6):
        raise InputError(
            "the environment's step() must return (observation, reward, terminated, truncated, info), "
            f"with an optional cost after the reward; found {result!r}."
        )
    return result


def _unpack_step(result: Any) -> Any:
    """Return a step's five values, moving the cost of a six-value step into `info`."""
    if len(checked_step(result)) == 5:
        return result
    observation, reward, cost, terminated, truncated, info = result
    if terminated or truncated:
        observation, info = before_autoreset(observation, info)
        info = {key: each for key, each in info.items() if key not in LAST_INFO}
    return observation, reward, terminated, truncated, {**info, "cost": cost}


def before_autoreset(observation: Any, info: Any) -> tuple[Any, Any]:
    """Return an episode's last observation and `info`, where the environment has already begun the next one."""
    for key in LAST_OBSERVATION:
        if info.get(key) is not None:
            observation = info[key]
    for key in LAST_INFO:
        if isinstance(info.get(key), Mapping):
            info = {**info, **info[key]}
    return observation, info


def snapshot(observation: Any) -> Any:
    """Copy an observation, since an environment may write the next one into the same buffer."""
    if isinstance(observation, int | np.generic):
        return observation
    return observation.copy() if type(observation) is np.ndarray else copy.deepcopy(observation)


def detached(step: Step) -> Step:
    """Return a step that can be read later, when the environment may have reused its buffers."""
    later = step._replace(reward=_copied(step.reward), info=_copied(step.info))
    vars(later).update(vars(step))
    return later


def _copied(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _copied(each) for key, each in value.items()}
    if hasattr(value, "detach"):
        return value.detach().clone()
    return copy.copy(value) if isinstance(value, np.ndarray | list | set) else value
