"""The base of the adapters whose environments are read one copy at a time, in Python."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rpgpd_torch.constraints import Step
from rpgpd_torch.envs.batch import EnvironmentSpec, Frame
from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.masks import MASK_KEY, holds_mask


class StepwiseBatch(ABC):
    """Turns what `reset` and `step` return for each copy into the arrays of a `Batch`.

    Args:
        has_mask_method: Whether the environment has sb3-contrib's `action_masks()`.
    """

    def __init__(self, spec: EnvironmentSpec, has_mask_method: bool) -> None:
        self.spec = spec
        self.masks_in_observation = holds_mask(spec.observations.space)
        self.masks_outside_info = self.masks_in_observation or has_mask_method

    @abstractmethod
    def waves(self, seeds: np.ndarray) -> list[np.ndarray]: ...

    @abstractmethod
    def _reset(self, seeds: list[int]) -> Iterator[Any]:
        """Yield what `reset` returns, lazily: a result must be read before another overwrites a shared buffer."""

    @abstractmethod
    def _step(self, running: Sequence[int], choices: np.ndarray, actions: Sequence[Any]) -> Iterator[Any]:
        """Yield what `step` returns in the running episodes, lazily. `actions` are the values of the `choices`."""

    @abstractmethod
    def _call_mask_method(self, episode: int) -> Any: ...

    def reset(self, seeds: np.ndarray) -> Frame:
        signals = self.spec.signals
        self.stage, self.running, self.ended = 0, list(range(len(seeds))), np.zeros(len(seeds), bool)
        self.latest: list[Any] = []
        self.values: list[Any] = []
        self.unread: list[tuple[int, Step]] = []
        self.readers = [signals.for_episode().read for _ in self.running]
        # A policy that sees its totals cannot wait for the signals.
        self.defers = signals.in_sequence and len(seeds) > 1 and not self.spec.spending
        masks = {}
        for episode, result in enumerate(self._reset(seeds.tolist())):
            observation, info = unpack_reset(result)
            self.latest.append(snapshot(observation))
            if self.spec.use_masks and (self.masks_outside_info or MASK_KEY in info):
                masks[episode] = self._mask(episode, observation, info)
        return self._frame(masks)

    def step(self, choices: np.ndarray) -> Frame | None:
        # This runs for every step of training, so attributes are looked up once.
        latest, readers, values, stage, defers = self.latest, self.readers, self.values, self.stage, self.defers
        use_masks, outside_info, new = self.spec.use_masks, self.masks_outside_info, tuple.__new__
        chosen, at_horizon = self.spec.actions.values(choices), stage + 1 == self.spec.horizon
        # The steps of a stage share their attributes, which saves making a dictionary for each.
        usual, cut_short = {"stage": stage, "truncated": at_horizon}, {"stage": stage, "truncated": True}
        continuing, masks, self.read_from = [], {}, len(values)
        results = self._step(self.running, choices, chosen)
        for episode, action, result in zip(self.running, chosen, results, strict=True):
            following, reward, ended, truncated, info = (
                result if type(result) is tuple and len(result) == 5 else unpack_step(result)
            )
            if ended or truncated:
                following, info = before_autoreset(following, info)
            if type(following) is not int:
                following = snapshot(following)
            step = new(Step, (latest[episode], action, reward, following, ended, info))
            step.__dict__ = cut_short if truncated else usual
            if defers:
                self.unread.append((episode, _detached(step)))
            else:
                readers[episode](step, values)
            if ended:
                # This observation is never used, and some environments leave it invalid.
                self.ended[episode] = True
                continue
            latest[episode] = following
            if not (truncated or at_horizon):
                continuing.append(episode)
                if use_masks and (outside_info or MASK_KEY in info):
                    masks[episode] = self._mask(episode, following, info)
        self.running, self.stage = continuing, stage + 1
        return self._frame(masks) if continuing else None

    def latest_signals(self) -> np.ndarray:
        return self.spec.signals.check(self.values[self.read_from :])

    def signals(self) -> np.ndarray:
        if not self.defers:
            return self.spec.signals.check(self.values)
        by_episode = np.argsort([episode for episode, _ in self.unread], kind="stable")
        for position in by_episode:
            episode, step = self.unread[position]
            self.readers[episode](step, self.values)
        return self.spec.signals.check(self.values)[by_episode.argsort()]

    def terminated(self) -> np.ndarray:
        return self.ended

    def last_observations(self) -> np.ndarray:
        return self.spec.observations.encode(self.latest)

    def _at_once(self, most: int) -> int:
        """A signal whose state cannot be copied sees one episode after another, also where it cannot wait."""
        return 1 if self.spec.spending and self.spec.signals.shares_state else most

    def _frame(self, masks: dict[int, np.ndarray]) -> Frame:
        observations = self.spec.observations.encode([self.latest[episode] for episode in self.running])
        if not masks:
            return Frame(np.array(self.running), observations, None)
        everything = np.ones(self.spec.actions.mask_size, bool)
        allowed = np.array([masks.get(episode, everything) for episode in self.running])
        return Frame(np.array(self.running), observations, allowed)

    def _mask(self, episode: int, observation: Any, info: Mapping[str, Any]) -> np.ndarray:
        if self.masks_in_observation:
            self.spec.observations.encode([observation])  # This names the fault, if the entry is missing.
            return self.spec.actions.read_mask(observation[MASK_KEY])
        return self.spec.actions.read_mask(info[MASK_KEY] if MASK_KEY in info else self._call_mask_method(episode))


def in_groups(count: int, size: int) -> list[np.ndarray]:
    return [np.arange(first, min(first + size, count)) for first in range(0, count, size)]


def snapshot(observation: Any) -> Any:
    """Copy an observation, since an environment may write the next one into the same buffer."""
    return observation.copy() if type(observation) is np.ndarray else copy.deepcopy(observation)


def before_autoreset(observation: Any, info: Any) -> tuple[Any, Any]:
    """Return an episode's last observation and `info`, where the environment has already begun the next one."""
    for key in ("final_obs", "final_observation", "terminal_observation"):
        if info.get(key) is not None:
            observation = info[key]
    for key in ("final_info", "terminal_info"):
        if isinstance(info.get(key), Mapping):
            info = {**info, **info[key]}
    return observation, info


def unpack_reset(result: Any) -> tuple[Any, Any]:
    if not isinstance(result, tuple | list) or len(result) != 2 or not hasattr(result[1], "keys"):
        raise InputError(f"the environment's reset() must return (observation, info), found {result!r}.")
    return result[0], result[1]


def unpack_step(result: Any) -> Any:
    """Return a step's five values, moving the cost of a six-value step into `info`."""
    if not isinstance(result, tuple | list) or len(result) not in (5, 6):
        raise InputError(
            "the environment's step() must return (observation, reward, terminated, truncated, info), "
            f"with an optional cost after the reward; found {result!r}."
        )
    if len(result) == 5:
        return result
    observation, reward, cost, terminated, truncated, info = result
    if terminated or truncated:
        observation, info = before_autoreset(observation, info)
        info = {key: each for key, each in info.items() if key not in ("final_info", "terminal_info")}
    return observation, reward, terminated, truncated, {**info, "cost": cost}


def _detached(step: Step) -> Step:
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
