"""Reading what a vector environment returns: as whole arrays where that can be done, and otherwise copy by copy."""

import copy
from collections.abc import Iterator, Mapping
from functools import cache, partial
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from torch.utils._pytree import tree_map

from rpgpd_torch.arrays import Array, beside, cast, copied, library, on_host
from rpgpd_torch.constraints import BatchedStep, Step
from rpgpd_torch.envs.actors import EnvironmentSpec
from rpgpd_torch.envs.adapters import info_of, is_batched_simulator, of_the_step, shows_last
from rpgpd_torch.envs.rollout import LAST_INFO, LAST_OBSERVATION, before_autoreset, detached, read_mask, with_cost
from rpgpd_torch.envs.signals import Selector, Signals, not_finite
from rpgpd_torch.envs.wrappers import MASK_METHOD, attribute, called_mask, member_attribute
from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.actions import MASK_KEY, holds_mask

NO_LAST_OBSERVATION = (
    "a signal reads next_observation, or the simulator, at an episode's end, when it may show the next episode. Return "
    "the last observation as info['final_obs'], state metadata['autoreset_mode'], or put the signal in info"
)


class NotArraysError(Exception):
    """A step's results can only be read copy by copy."""


class _Watched(BatchedStep):
    """A step that notes whether its `next_observation` is read, by name or by taking it apart."""

    was_read = False

    @classmethod
    def of(cls, step: Step) -> "_Watched":
        watched = cls._make(step)
        watched.stage, watched.truncated = step.stage, step.truncated
        return watched

    @property
    def next_observation(self) -> Any:
        return self[3]

    def __getitem__(self, index: Any) -> Any:
        self.was_read = True
        return super().__getitem__(index)

    def __iter__(self) -> Iterator[Any]:
        return iter(self[:])


class Reader:
    """Serves one `Unroll`, in which the copies `slots` run. `picked` selects those in arrays that are like `like`.

    Attributes:
        rows, valid: Their latest observations, encoded, and whether those and their masks are valid.
        masks: `[copy, option]`, for all copies; None if the environment gave none.
        saw_next_episode: Whether a signal has read an observation that may be the next episode's.
    """

    def __init__(self, env: Any, spec: EnvironmentSpec, slots: np.ndarray, picked: Any, like: Array) -> None:
        self.env, self.spec, self.slots, self.picked, self.like = env, spec, slots, picked, like
        self.has_text = any(leaf.is_text for leaf in spec.observations.leaves)
        takes_batches = all(each.batched or not callable(each.signal) for each in spec.signals.constraints)
        # A signal that keeps state needs each episode's steps in order, and so is never given a batch.
        self.as_arrays = is_batched_simulator(env) and takes_batches and not (spec.signals.in_sequence or self.has_text)
        self.shows_last = shows_last(env)
        self.has_mask_method = spec.use_masks and (
            attribute(env, MASK_METHOD) is not None or member_attribute(env, MASK_METHOD, read=False) is not None
        )
        self.readers: dict[int, Any] = {}
        self.errors: dict[int, Exception] = {}
        self.unread: list[tuple[int, Step, bool]] = []
        self.saw_next_episode: Array = False

    def arrive(self, observations: Any, info: Any) -> None:
        self.observations = (copy.deepcopy if self.has_text else copied)(observations)
        self.rows, self.valid = self._encoded(self.observations)
        self.masks = self._masks(info) if self.spec.use_masks else None
        if self.masks is not None:
            possible = self.masks.any(1)
            self.masks, self.valid = self.masks | ~possible[:, None], self.valid & possible[self.picked]

    def observation_of(self, position: int) -> Any:
        """Return the latest observation of one of the copies that run, as a single environment would give it."""
        own = copy.deepcopy(_part(self.observations, self.slots[position]))
        return tree_map(lambda each: each.item() if isinstance(each, np.integer) else each, own)

    def read(self, step: BatchedStep, costs: Any, ended: Array, choices: Array, live: Array) -> tuple[Array, ...]:
        """Arrive after a `step` of all copies. Of those that run, some are `live`.

        Returns:
            Their signals, the observations that follow in the same episodes, and whether those are valid.
        """
        rows = self.rows
        self.arrive(step.next_observation, step.info)
        info = of_the_step(step.info, ended)
        if self.as_arrays:
            try:
                return self._whole(step, info, costs, ended, rows, live)
            except NotArraysError:
                self.as_arrays = False
        return self._by_copy(step, info, costs, on_host(ended), rows, on_host(choices), on_host(live))

    def _whole(self, step: BatchedStep, info: Any, costs: Any, ended: Array, rows: Array, live: Array) -> Any:
        following, info = _batch_before_autoreset(self.observations, info, ended)
        seen = _Watched(*step[:3], following, step.terminated, with_cost(info, costs))
        seen.stage, seen.truncated, arrays = step.stage, step.truncated, library(ended)
        signals = arrays.stack(_read_columns(self.spec.signals, seen), axis=1)[self.picked]
        if following is not self.observations:
            return signals, *self._encoded(following)
        if self.shows_last:
            return signals, self.rows, self.valid
        unknown = ended[self.picked]
        self.saw_next_episode = self.saw_next_episode | (seen.was_read and (unknown & live).any())
        # The observation before is nearer to the last one than the next episode's is.
        return signals, arrays.where(unknown.reshape(-1, *[1] * (rows.ndim - 1)), rows, self.rows), self.valid

    def _by_copy(
        self, step: BatchedStep, infos: Any, costs: Any, ended: Array, rows: Array, choices: Array, live: Array
    ) -> Any:
        terminated, stages, cut = (on_host(each).tolist() for each in (step.terminated, step.stage, step.truncated))
        signals = np.zeros((len(live), 1 + len(self.spec.signals.readers)))
        last, valid, actions = copied(self.rows), copied(self.valid), self.spec.actions.values(choices)
        for position, slot in zip(np.flatnonzero(live).tolist(), self.slots[live].tolist(), strict=True):
            shown, info = _part(self.observations, slot), info_of(infos, slot, len(ended))
            following, info = before_autoreset(shown, info) if ended[slot] else (shown, info)
            is_shown = self.shows_last or not ended[slot] or following is not shown
            fields = _part(step.observation, slot), actions[slot], step.reward[slot], following, terminated[slot]
            seen = Step(*fields, with_cost(info, [each[slot] for each in costs]))
            seen.stage, seen.truncated = stages[slot], cut[slot]
            if self.spec.defers_signals(len(live)):
                self.unread.append((position, detached(seen), is_shown))
            else:
                signals[position] = self._signals(position, seen, is_shown)
            if not is_shown:
                last[position] = rows[position]
            elif following is not shown and not terminated[slot]:
                last[position], valid[position] = (beside(each, last)[0] for each in self._one_by_one([following]))
        return beside(signals, self.like), last, valid

    def read_deferred(self) -> np.ndarray | None:
        """Return `[step, signal]`, one episode after another; None if no step has waited."""
        table = [self._signals(*each) for each in sorted(self.unread, key=lambda each: each[0])]
        return np.array(table, np.float64) if table else None

    def fault(self, position: int, valid: bool, totals: np.ndarray) -> Exception:
        """Return why an episode of that copy has failed. `totals` is `[signal]`."""
        if not valid:
            masks = "" if self.masks is None else ", or its action_mask is malformed or allows no action"
            return InputError(
                f"an observation is NaN, infinite or outside its space, {self.spec.observations.space}{masks}."
            )
        if position in self.errors:
            return self.errors[position]
        readers = self.spec.signals.readers
        for (name, reader), total in zip(readers, totals[1:], strict=True):
            if isinstance(reader, Selector) and reader.from_info and np.isnan(total):
                return InputError(
                    f"constraint '{name}': step() returned no info['{reader.key}'] for this copy, or NaN."
                )
        column = int(np.isfinite(totals).argmin())
        return not_finite(totals[column], readers[column - 1][0] if column else None)

    def _signals(self, position: int, step: Step, is_shown: bool) -> Any:
        """`is_shown` is whether the step's `next_observation` is known to be of its own episode."""
        seen, values = step if is_shown else _Watched.of(step), list[Any]()
        if position not in self.readers or step.stage == 0:
            self.readers[position] = self.spec.signals.for_episode().read
        try:
            self.readers[position](seen, values)
            return self.spec.signals.check(values)[0]
        except InputError as error:
            self.errors[position] = error
            return np.full(1 + len(self.spec.signals.readers), np.nan)
        finally:
            self.saw_next_episode |= getattr(seen, "was_read", False)

    def _encoded(self, observations: Any) -> tuple[Array, Array]:
        if self.has_text:
            return self._one_by_one([_part(observations, slot) for slot in self.slots])
        rows, valid = self.spec.observations.encode_batch(observations, self.env.num_envs)
        return rows[self.picked], valid[self.picked]

    def _one_by_one(self, observations: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        nothing = self.spec.observations.encode([])
        rows, valid = np.zeros((len(observations), *nothing.shape[1:]), nothing.dtype), np.ones(len(observations), bool)
        for position, each in enumerate(observations):
            try:
                rows[position] = self.spec.observations.encode([each])[0]
            except InputError:
                valid[position] = False
        return rows, valid

    def _masks(self, infos: Any) -> Array | None:
        in_observation, size = holds_mask(self.spec.observations.space), self.env.num_envs
        in_info = any(MASK_KEY in (each or ()) for each in ([infos] if isinstance(infos, Mapping) else infos))
        if not (in_observation or in_info or self.has_mask_method):
            return None
        holder, shape = self.observations if in_observation else infos, (size, self.spec.actions.mask_size)
        whole = holder.get(MASK_KEY) if isinstance(holder, Mapping) and f"_{MASK_KEY}" not in holder else None
        if isinstance(self.spec.actions.space, Discrete) and getattr(whole, "shape", None) == shape:
            return beside(whole, self.like) > 0
        masks, called = np.ones(shape, bool), cache(partial(called_mask, self.env))
        for slot in range(size):
            info = info_of(infos, slot, size)
            if in_observation or MASK_KEY in info or self.has_mask_method:
                own = partial(lambda slot: called()[slot], slot)
                try:
                    masks[slot] = read_mask(self.spec, _part(self.observations, slot), info, own)
                except InputError:
                    masks[slot] = False  # An episode that has just ended may allow nothing. It is then no fault.
        return beside(masks, self.like)


def _part(observations: Any, slot: int) -> Any:
    """Return one copy's observation. Gymnasium batches text as a tuple."""
    if isinstance(observations, Mapping):
        return {key: _part(each, slot) for key, each in observations.items()}
    if isinstance(observations, tuple) and not isinstance(observations[0], str):
        return tuple(_part(each, slot) for each in observations)
    return observations[slot]


def _read_columns(signals: Signals, step: BatchedStep) -> list[Array]:
    """Return `[copy]` for each signal, the reward first. A value that `info` lacks is NaN."""
    reward = step.reward
    like: Array = step.terminated
    if signals.reward_weights is not None:
        reward = cast(beside(reward, like), np.float64) @ beside(np.array(signals.reward_weights, float), like)
    columns = [_column(reward, like)]
    for constraint, (name, reader) in zip(signals.constraints, signals.readers, strict=True):
        if isinstance(reader, Selector):
            columns.append(_selected(reader, step))
            continue
        try:
            columns.append(_column(constraint.signal(step), like))  # type: ignore[operator, misc]
        except NotArraysError:
            raise InputError(
                f"constraint '{name}': a batched signal must return one number for each of {len(like)} copies."
            ) from None
        except Exception as error:
            raise InputError(
                f"constraint '{name}': its batched signal raised {type(error).__name__}: {error}"
            ) from error
    return columns


def _selected(selector: Selector, step: BatchedStep) -> Array:
    like: Array = step.terminated
    values = step.info.get(selector.key) if selector.from_info else step.reward
    if values is None:
        return beside(np.full(len(like), np.nan), like)
    if selector.index is not None:
        values = _numbers(values, like)[:, selector.index]
    values = _column(values, like)
    if selector.from_info and (present := step.info.get(f"_{selector.key}")) is not None:
        values = library(like).where(beside(present, like), values, np.nan)
    return -values if selector.negated else values


def _numbers(values: Any, like: Array) -> Array:
    values = values if hasattr(values, "shape") else np.asarray(values)
    if values.shape[:1] != like.shape or (isinstance(values, np.ndarray) and values.dtype.kind not in "biuf"):
        raise NotArraysError
    return beside(values, like)


def _column(values: Any, like: Array) -> Array:
    """Return a copy, since a simulator may reuse its buffers."""
    values = _numbers(values, like).reshape(len(like), -1)
    if values.shape[1] != 1:
        raise NotArraysError
    return cast(values[:, 0], np.float64) + 0


def _batch_before_autoreset(observations: Any, info: Mapping[str, Any], over: Array) -> tuple[Any, Mapping[str, Any]]:
    """Return the last observations and `info` of the copies that are `over`, where they have already begun again."""
    if not isinstance(info, Mapping):
        raise NotArraysError
    for key in LAST_OBSERVATION:
        if info.get(key) is not None:
            observations = _merged(over, info[key], observations)
    for key in LAST_INFO:
        if info.get(key) is not None:
            if not isinstance(final := info[key], Mapping):
                raise NotArraysError
            info = _merged_info(over, final, info)
    return observations, info


def _merged_info(over: Array, final: Mapping[str, Any], info: Mapping[str, Any]) -> dict[str, Any]:
    """The mask `_key` says which copies have `key`. Without one, all do."""
    merged = dict(info)
    for key, values in final.items():
        if not (str(key).startswith("_") and key[1:] in final):
            has_it = over & beside(final.get(f"_{key}", over), over)
            merged[key] = _merged(has_it, values, info[key]) if key in info else values
            if key not in info or f"_{key}" in info:
                merged[f"_{key}"] = has_it | beside(info.get(f"_{key}", has_it), over)
    return merged


def _merged(over: Array, final: Any, others: Any) -> Any:
    if isinstance(final, Mapping):
        return _merged_info(over, final, others)
    if isinstance(final, tuple):
        return tuple(_merged(over, *pair) for pair in zip(final, others, strict=True))
    if isinstance(final, np.ndarray) and final.dtype == object and isinstance(others, np.ndarray):
        # Gymnasium's own form: an observation for each copy that is over, and None for the rest.
        return np.array([last if ended else other for ended, last, other in zip(over, final, others, strict=True)])
    final, others = _numbers(final, over), _numbers(others, over)
    return library(over).where(over.reshape(-1, *[1] * (final.ndim - 1)), final, others)
