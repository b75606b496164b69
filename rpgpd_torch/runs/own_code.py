"""The user's objects that a run's settings stand for: as they were passed, or imported by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from rpgpd_torch.arrays import on_host
from rpgpd_torch.errors import InputError
from rpgpd_torch.features.items import digest
from rpgpd_torch.runs.controllers import open_controller
from rpgpd_torch.settings import references
from rpgpd_torch.settings.schema import OBJECTS, Config
from rpgpd_torch.training.learner import OwnCode
from rpgpd_torch.training.problem import Problem


def own_code(problem: Problem, config: Config, objects: Mapping[str, object], stored: dict[str, Any] | None) -> OwnCode:
    """`stored` describes the policy whose weights the run will be given, if any."""
    found: dict[str, Any] = {}
    for key in OBJECTS:
        named = objects[key] if key in objects else references.follow(getattr(config, key), key, config.import_paths)
        if callable(named):
            found[key] = named
    for key in ("function_class", "action_map"):
        if getattr(config, key) and key not in found:
            raise InputError(f"{key}: should look like 'my_module:my_function', found {getattr(config, key)!r}.")
    baseline = open_controller(objects.get("baseline", config.baseline), "baseline", config.import_paths)
    items: Any = problem.observations.queue
    stored_items = (stored or {}).get("items")
    if items is None and config.action_features is not None:
        given = objects.get("action_features", config.action_features)
        items = _catalogue(given, config, problem.actions.options, stored_items)
    return OwnCode(**found, baseline=baseline, action_features=items, stored_items=stored_items)


def _catalogue(given: Any, config: Config, count: int, stored: dict[str, Any] | None) -> np.ndarray:
    """A checkpoint holds the catalogue with the weights, so an array that has no name need not be passed again."""
    if isinstance(given, str):
        if stored and given == references.UNNAMED:
            return np.zeros(stored["shape"], np.float32)
        given = references.imported(given, "action_features", config.import_paths)
    if isinstance(given, torch.nn.Module):
        raise InputError("action_features is an array or a key. A module that maps those features goes in action_map.")
    try:
        table = np.array(on_host(given() if callable(given) else given), np.float32)
    except (TypeError, ValueError) as error:
        raise InputError(f"action_features must be an array of numbers, [action, feature]: {error}") from error
    if table.ndim not in (1, 2) or len(table) != count or not table.size:
        raise InputError(f"action_features must have the shape ({count}, features), found {table.shape}.")
    table = table.reshape(count, -1)
    for row in np.flatnonzero(~np.isfinite(table).all(1))[:1]:
        raise InputError(f"action_features: row {row} holds NaN or an infinite value.")
    if stored and stored["digest"] != digest(torch.from_numpy(table)):
        raise InputError("action_features are not the ones that the stored policy was trained on. Leave them unset.")
    return table
