"""A vector environment's `info`: gathering it without loss, and reading one copy's part."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def add_info(size: int, infos: dict[Any, Any], own: Mapping[Any, Any], slot: int) -> dict[Any, Any]:
    """Stand in for `VectorEnv._add_info`, which casts every value to the first copy's dtype: 0.9 beside 0 is 0."""
    for key, value in own.items():
        if isinstance(value, dict) and key != "final_obs":
            infos[key] = add_info(size, infos.get(key, {}), value, slot)
        else:
            infos[key] = _column_for(infos.get(key), None if key == "final_obs" else value, size)
            infos[key][slot] = value
        infos.setdefault(f"_{key}", np.zeros(size, bool))[slot] = True
    return infos


def info_of(infos: Any, slot: int, size: int) -> Mapping[Any, Any]:
    """Return one copy's `info`. The mask `_key` tells a missing entry from a zero."""
    if isinstance(infos, list | tuple):
        return infos[slot] or {}
    own = {}
    for key, value in infos.items():
        is_mask = isinstance(key, str) and key.startswith("_") and key[1:] in infos
        present = infos.get(f"_{key}")
        if is_mask or (_is_batched(present, size) and not present[slot]):
            continue
        if isinstance(value, Mapping):
            own[key] = info_of(value, slot, size)
        else:
            own[key] = value[slot] if _is_batched(value, size) else value
    return own


def of_the_step(infos: Any, ended: Any) -> Any:
    """Return the step's own `info`, where ManiSkill has moved every copy's to `final_info` and put a reset's on top."""
    final = infos.get("final_info") if isinstance(infos, Mapping) else None
    if not isinstance(final, Mapping):
        return infos
    is_moved = "final_observation" in infos
    moved = {key: each for key, each in final.items() if f"_{key}" not in final and (is_moved or key not in infos)}
    moved = {key: each for key, each in moved.items() if not str(key).startswith("_")}
    if not (moved and ended.any()):
        return infos
    return {**{key: each for key, each in infos.items() if str(key)[1:] not in moved or key[0] != "_"}, **moved}


def _is_batched(value: Any, size: int) -> bool:
    if isinstance(value, list | tuple):
        return len(value) == size
    return tuple(getattr(value, "shape", ()))[:1] == (size,)


def _column_for(column: np.ndarray | None, value: Any, size: int) -> np.ndarray:
    """Return `column`, widened if need be so that it can hold `value` as it is."""
    entry = np.asarray(value) if isinstance(value, int | float | np.generic | np.ndarray) else None
    if entry is not None and entry.dtype.kind in "biuf":
        if column is None:
            return np.zeros((size, *entry.shape), entry.dtype)
        if column.dtype != object and column.shape[1:] == entry.shape:
            return column.astype(np.result_type(column, entry), copy=False)
    if column is not None and column.dtype == object:
        return column
    return np.fromiter([None] * size if column is None else column, object, size)
