"""Between a `Config` and the live objects that it names."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.registry import Registered
from rpgpd_torch.envs.source import EnvSource
from rpgpd_torch.errors import InputError
from rpgpd_torch.settings import references
from rpgpd_torch.settings.schema import Config, LogsConfig, Settings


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
