"""Reading the signals of all a simulator's copies at once, without looking at their values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rpgpd_torch.arrays import Array, beside, cast, library
from rpgpd_torch.constraints import BatchedStep
from rpgpd_torch.envs.players.episode import LAST_INFO, LAST_OBSERVATION
from rpgpd_torch.envs.signals import Selector, Signals, not_finite
from rpgpd_torch.errors import InputError


class NotArraysError(Exception):
    """A step's results can only be read copy by copy."""


def takes_arrays(signals: Signals) -> bool:
    """A function that keeps state needs each episode's steps in order, and so is never given a batch."""
    return not signals.in_sequence and all(each.batched or not callable(each.signal) for each in signals.constraints)


def read_columns(signals: Signals, step: BatchedStep) -> list[Array]:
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


def fault(signals: Signals, totals: np.ndarray) -> InputError:
    """Return what is wrong with an episode's totals, `[signal]`, of which some are not finite."""
    for (name, reader), total in zip(signals.readers, totals[1:], strict=True):
        if isinstance(reader, Selector) and reader.from_info and np.isnan(total):
            return InputError(f"constraint '{name}': step() returned no info['{reader.key}'] for this copy, or NaN.")
    column = int(np.isfinite(totals).argmin())
    return not_finite(totals[column], signals.readers[column - 1][0] if column else None)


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


def before_autoreset(observations: Any, info: Mapping[str, Any], over: Array) -> tuple[Any, Mapping[str, Any]]:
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
