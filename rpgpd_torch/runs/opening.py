"""From the names in a config to the live objects that they stand for, and back."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from rpgpd_torch.algorithms.build import OwnCode
from rpgpd_torch.arrays import on_host
from rpgpd_torch.config import references
from rpgpd_torch.config.constraints import SIGNALS, open_constraints
from rpgpd_torch.config.references import UNNAMED
from rpgpd_torch.config.schema import OBJECTS, Config, ConstraintConfig, RowsConfig
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.data.logs import Logs
from rpgpd_torch.data.reading import read_logs
from rpgpd_torch.data.rows import RowSet, read_rows
from rpgpd_torch.envs.copies import EnvSource
from rpgpd_torch.envs.wrappers import Registered
from rpgpd_torch.errors import InputError
from rpgpd_torch.models.items import digest
from rpgpd_torch.policy.file import load_policy
from rpgpd_torch.policy.policy import Policy
from rpgpd_torch.sources.logs import LoggedSource
from rpgpd_torch.sources.rows import RowSource
from rpgpd_torch.sources.simulator import Simulator
from rpgpd_torch.sources.source import Source
from rpgpd_torch.spaces.columns import Labels, plain

Given = EnvSource | Logs | RowSet
"""What a user gives as `env`."""
Objects = Mapping[str, object]
"""The settings that a user gives as objects, by config key."""

# The most actions that an error lists.
MOST_SHOWN = 8


def source_type(given: Given) -> type[Source]:
    """Return the kind of source for what a user gives as `env`. Nothing else tells them apart."""
    if isinstance(given, RowSet):
        return RowSource
    return LoggedSource if isinstance(given, Logs) else Simulator


def open_given(config: Config) -> Given:
    """Return what the config names, as a user would give it in Python."""
    if config.rows:
        return _open_rows(config.rows, config.import_paths)
    if config.logs is None:
        return open_env(config)
    if config.logs.source == UNNAMED:
        raise InputError("the logs were a table in memory. Read them again, and call RPGPD.resume(run, logs).")
    return read_logs(**config.logs.model_dump())


def _open_rows(named: RowsConfig, paths: Sequence[str]) -> RowSet:
    source: Any = named.source
    if source == UNNAMED:
        raise InputError("the rows were a table in memory. Read them again, and call RPGPD.resume(run, rows).")
    if references.is_reference(source) and not Path(source).exists():
        source = references.resolve(source, "rows.source", paths)()
    reward = references.resolve(named.reward, "rows.reward", paths)
    rows = read_rows(source, reward=reward, **named.model_dump(exclude={"source", "reward"}))
    rows.arguments["source"] = named.source
    return rows


def open_problem(config: Config) -> tuple[EnvSource, list[Constraint]]:
    """Import the environment and the constraints that the config names."""
    return open_env(config), open_constraints(config)


def open_env(config: Config) -> EnvSource:
    if config.env is None:
        raise InputError(f"this needs an environment to play, but the config has {config.source_key}.")
    if config.env.id is not None:
        if ":" in config.env.id:
            references.search(config.import_paths)
        return Registered(config.env.id, config.env.kwargs)
    factory = references.resolve(str(config.env.factory), "env.factory", config.import_paths)
    return partial(_call_factory, factory, config.env.kwargs)


def _call_factory(factory: Any, kwargs: dict[str, Any]) -> Any:
    try:
        return factory(**kwargs)
    except TypeError as error:
        raise InputError(f"env.factory cannot be called with env.kwargs {kwargs}: {error}") from error


def names_of(
    given: Any, constraints: Sequence[Constraint] | None, objects: Objects, paths: Sequence[str] = ()
) -> dict[str, Any]:
    """Return the entries of a config that name a source, constraints and `objects`, as far as those are given."""
    signals = [getattr(each, key) for each in constraints or () for key in SIGNALS]
    folders = references.folders_of([given, getattr(given, "reward", None), *signals, *objects.values()])
    named: dict[str, Any] = {key: references.name_of(each) for key, each in objects.items()}
    named["import_paths"] = list(dict.fromkeys([*folders, *paths]))
    if given is not None:
        kind = source_type(given)
        named[kind.key] = kind.describe(given)
    if constraints is not None:
        named["constraints"] = list(map(_named_constraint, constraints))
    return named


def _named_constraint(constraint: Constraint) -> ConstraintConfig:
    values = vars(constraint)
    names = {key: values[key] and references.name_of(values[key]) for key in SIGNALS}
    return ConstraintConfig.model_validate(values | names)


def own_code(source: Source, config: Config, objects: Objects, stored: dict[str, Any] | None) -> OwnCode:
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
    items: Any = source.observations.queue
    stored_items = (stored or {}).get("items")
    if items is None and config.action_features is not None:
        given = objects.get("action_features", config.action_features)
        items = _catalogue(given, config, source, stored_items)
    return OwnCode(**found, baseline=baseline, action_features=items, stored_items=stored_items)


def _catalogue(given: Any, config: Config, source: Source, stored: dict[str, Any] | None) -> np.ndarray:
    """A checkpoint holds the catalogue with the weights, so an array that has no name need not be passed again."""
    if isinstance(given, str):
        if stored and given == UNNAMED:
            return np.zeros(stored["shape"], np.float32)
        given = references.imported(given, "action_features", config.import_paths)
    if isinstance(given, torch.nn.Module):
        raise InputError("action_features is an array or a key. A module that maps those features goes in action_map.")
    given, actions = given() if callable(given) else given, source.actions
    count, values = actions.options, actions.values(np.arange(actions.options))
    # A simulator's actions are numbered, so there a DataFrame is an array.
    if isinstance(given, Mapping) or (hasattr(given, "iloc") and isinstance(actions.space, Labels)):
        given = _in_order(given, values, source.action_columns)
    try:
        table = np.array(on_host(given), np.float32)
    except (TypeError, ValueError) as error:
        raise InputError(f"action_features must be an array of numbers, [action, feature]: {error}") from error
    if table.ndim not in (1, 2) or len(table) != count or not table.size:
        raise InputError(
            f"action_features must have the shape ({count}, features), found {table.shape}. Its rows are those of the "
            f"actions in sorted order: {_listed(values)}. Or give a mapping from each action to its features."
        )
    table = table.reshape(count, -1)
    for row in np.flatnonzero(~np.isfinite(table).all(1))[:1]:
        raise InputError(f"action_features: row {row} holds NaN or an infinite value, for the action {values[row]!r}.")
    if stored and stored["digest"] != digest(torch.from_numpy(table)):
        raise InputError("action_features are not the ones that the stored policy was trained on. Leave them unset.")
    return table


def _in_order(given: Any, actions: list[Any], columns: Sequence[str]) -> list[Any]:
    """Return the features of these `actions`, from a mapping or a DataFrame. It may describe others too.

    A DataFrame names them in its index, or in a column that is called as one of the `columns` of the logs.
    """
    if isinstance(given, Mapping):
        keys, rows = list(given), list(given.values())
    else:
        named = [each for each in getattr(given, "columns", ()) if plain(each) in map(plain, columns)]
        given = given.set_index(named[0]) if named else given
        keys, rows = given.index.tolist(), list(given.to_numpy())
    wanted, found = Labels(actions), dict[int, Any]()
    for key, row in zip(keys, rows, strict=True):
        if (position := wanted.find(key)) >= 0 and position in found:
            raise InputError(f"action_features describes the action {actions[position]!r} twice. Keep one.")
        found[position] = row
    if missing := [each for position, each in enumerate(actions) if position not in found]:
        raise InputError(
            f"action_features has nothing for the actions {_listed(missing)}. It describes {_listed(keys)}. The "
            "actions go in a mapping's keys, or in a DataFrame's index."
        )
    return [found[position] for position in range(len(actions))]


def _listed(values: list[Any]) -> str:
    shown = ", ".join(map(repr, values[:MOST_SHOWN]))
    return shown if len(values) <= MOST_SHOWN else f"{shown} and {len(values) - MOST_SHOWN:,} more"


def open_policy(directory: Path, config: Config) -> Policy:
    """Import the modules that the run's config names. This is only for a command on the run itself."""
    features = references.follow(config.features, "features", config.import_paths)
    action_map = references.follow(config.action_map, "action_map", config.import_paths)
    return load_policy(directory, features if callable(features) else None, action_map=action_map)


def open_controller(given: Any, role: str, import_paths: Sequence[str] = ()) -> Any:
    """Return what a name stands for. Any other object is returned as it is, but a policy's `act` as the policy."""
    if not isinstance(given, str | os.PathLike):
        owner = getattr(given, "__self__", None)
        return owner if isinstance(owner, Policy) and given == owner.act else given
    if Path(given).exists():
        return _stored_policy(given, role)
    if references.is_reference(given):
        return open_controller(references.imported(str(given), role, import_paths), role)
    raise InputError(f"the {role} '{given}' is not a run directory, a policy file or a name like module:function.")


def _stored_policy(path: str | os.PathLike[str], role: str) -> Policy:
    """A run may have come from anyone, so its config is not read."""
    try:
        return load_policy(path)
    except InputError as error:
        if "your own module" not in str(error):
            raise
        raise InputError(
            f"the {role} '{path}' needs a module, and nothing that a run names is imported for a {role}. Give what "
            f"load_policy returns instead, or on the command line its module:name. For load_policy, {error}"
        ) from None
