"""Between a config and the live objects that it names."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from rpgpd_torch.algorithms.build import OwnCode
from rpgpd_torch.arrays import on_host
from rpgpd_torch.config import references
from rpgpd_torch.config.references import UNNAMED
from rpgpd_torch.config.schema import OBJECTS, Config, LogsConfig, Settings
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.data.earlier import as_first_read, is_earlier
from rpgpd_torch.data.logs import Logs
from rpgpd_torch.data.reading import read_logs
from rpgpd_torch.envs.copies import EnvSource
from rpgpd_torch.envs.wrappers import Registered
from rpgpd_torch.errors import InputError
from rpgpd_torch.models.items import digest
from rpgpd_torch.runs.controllers import open_controller
from rpgpd_torch.runs.fingerprint import Fingerprint
from rpgpd_torch.sources.logs import LoggedProblem
from rpgpd_torch.sources.simulator import Problem
from rpgpd_torch.spaces.description import rebuild_space


def open_problem(config: Config) -> tuple[EnvSource, list[Constraint]]:
    """Import what the config names."""
    return open_env(config), open_constraints(config)


def open_constraints(config: Config) -> list[Constraint]:
    constraints = []
    for index, each in enumerate(config.constraints):
        signal = references.follow(each.signal, f"constraints.{index}.signal", config.import_paths)
        constraints.append(Constraint(**{**each.model_dump(), "signal": signal}))
    return constraints


def open_env(config: Config) -> EnvSource:
    if config.env is None:
        raise InputError("this needs an environment to play, but the config has logs.")
    if config.env.id is not None:
        if ":" in config.env.id:
            references.search(config.import_paths)
        return Registered(config.env.id, config.env.kwargs)
    factory = references.resolve(str(config.env.factory), "env.factory", config.import_paths)
    return partial(_call_factory, factory, config.env.kwargs)


def describe(env: Any, constraints: Sequence[Constraint], settings: Settings, others: Sequence[object]) -> Config:
    """Return the config of a run started from Python, naming its functions where they have names."""
    named = {"id": env} if isinstance(env, str) else {"factory": references.name_of(env)}
    return Config.model_validate(
        {
            **settings.model_dump(),
            **({"logs": env} if isinstance(env, LogsConfig) else {"env": named}),
            "constraints": [
                {**vars(each), "signal": each.signal and references.name_of(each.signal)} for each in constraints
            ],
            "import_paths": references.folders_of([env, *(each.signal for each in constraints), *others]),
        }
    )


def with_objects(
    config: Config, env: EnvSource | None, constraints: Sequence[Constraint] | None, objects: Mapping[str, object]
) -> Config:
    """Return the config with the names of the objects that stand in for what it names. `objects` are by key."""
    given = describe("" if env is None else env, constraints or [], Settings(), list(objects.values()))
    named: dict[str, Any] = {key: references.name_of(each) for key, each in objects.items()}
    named["import_paths"] = list(dict.fromkeys([*given.import_paths, *config.import_paths]))
    if env is not None:
        named["env"] = given.env
    if constraints is not None:
        named["constraints"] = given.constraints
    return config.model_copy(update=named)


def with_names_of(saved: Config, config: Config) -> Config:
    """Give an environment and signals that have no names the `saved` ones, which were found to do the same."""
    constraints = [
        new.model_copy(update={"signal": old.signal, "batched": old.batched})
        if new.signal == references.UNNAMED
        else new
        for old, new in zip(saved.constraints, config.constraints, strict=True)
    ]
    env = saved.env if config.env_name == references.UNNAMED else config.env
    return config.model_copy(update={"env": env, "constraints": constraints})


def _call_factory(factory: Any, kwargs: dict[str, Any]) -> Any:
    try:
        return factory(**kwargs)
    except TypeError as error:
        raise InputError(f"env.factory cannot be called with env.kwargs {kwargs}: {error}") from error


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


def describe_logs(logs: Logs) -> LogsConfig:
    return LogsConfig.model_validate(logs.arguments | {"source": logs.arguments["source"] or UNNAMED})


def open_logs(config: LogsConfig) -> Logs:
    if config.source == UNNAMED:
        raise InputError("the logs were a table in memory. Read them again, and call RPGPD.resume(run, logs).")
    return read_logs(**config.model_dump())


def same_logs(
    logs: Logs, constraints: Sequence[Constraint], config: Config, before: Fingerprint | None, policy: dict[str, Any]
) -> LoggedProblem:
    """Return a stored run's problem. In other logs, episodes that it was trained on might now be held out.

    Args:
        policy: The description of the run's policy.
    """
    if is_earlier(policy["origin"]):
        logs = as_first_read(logs, rebuild_space(policy["observations"]), rebuild_space(policy["actions"]))
    problem = LoggedProblem(logs, constraints, config, policy["origin"])
    if before is not None and before.logs != problem.digest:
        raise InputError(
            f"the logs have changed since this run began: {logs.table.name} has other rows, signals or held-out "
            "episodes. Restore them, or start a new run. To judge its policy on new logs, use certify."
        )
    return problem
