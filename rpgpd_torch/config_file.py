"""From a config file and its overrides to a `Config`, and between a `Config` and live objects."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from rpgpd_torch import references
from rpgpd_torch.config import FORMAT_VERSION, Amount, Config, Settings, validate
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.problem import EnvSource, registered
from rpgpd_torch.errors import InputError, require_version, suggest
from rpgpd_torch.yaml_reader import parse_yaml, read_yaml

BUILT_IN = Path(__file__).parent / "configs"


def load_config(source: str | Path, overrides: Sequence[str] = ()) -> Config:
    """Read a file, or a built-in config by name, and apply `key.path=value` overrides."""
    path = _locate(str(source))
    values = read_yaml(path)
    if not isinstance(values, dict):
        raise InputError(f"{path} must hold keys and values, such as 'env:' and 'constraints:'; found {values!r}.")
    require_version(path, values.get("version", FORMAT_VERSION), FORMAT_VERSION)
    for override in overrides:
        _apply(values, override)
    config = validate(Config, values)
    if path.parent == BUILT_IN:
        return config
    folders = [str((path.parent / each).resolve()) for each in config.import_paths or ["."]]
    beside = path.parent / config.pretrained if config.pretrained else None
    pretrained = str(beside.resolve()) if beside and beside.exists() else config.pretrained
    return config.model_copy(update={"import_paths": folders, "pretrained": pretrained})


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
    if config.env.id is not None:
        if ":" in config.env.id:
            references.search(config.import_paths)
        return registered(config.env.id, config.env.kwargs)
    factory = references.resolve(str(config.env.factory), "env.factory", config.import_paths)
    return partial(_call_factory, factory, config.env.kwargs)


def describe(env: EnvSource, constraints: Sequence[Constraint], settings: Settings, others: Sequence[object]) -> Config:
    """Return the config of a run started from Python, naming its functions where they have names."""
    return Config.model_validate(
        {
            **settings.model_dump(),
            "env": {"id": env} if isinstance(env, str) else {"factory": references.name_of(env)},
            "constraints": [
                {**vars(each), "signal": each.signal and references.name_of(each.signal)} for each in constraints
            ],
            "import_paths": references.folders_of([env, *(each.signal for each in constraints), *others]),
        }
    )


def with_overrides(config: Config, overrides: dict[str, Any]) -> Config:
    """Replace top-level keys, checking the result."""
    kept = config.model_dump(
        exclude=set(Amount.model_fields) if overrides.keys() & Amount.model_fields.keys() else None
    )
    return validate(Config, kept | overrides)


def _call_factory(factory: Any, kwargs: dict[str, Any]) -> Any:
    try:
        return factory(**kwargs)
    except TypeError as error:
        raise InputError(f"env.factory cannot be called with env.kwargs {kwargs}: {error}") from error


def _locate(source: str) -> Path:
    built_in = {path.stem: path for path in sorted(BUILT_IN.glob("*.yaml"))}
    if Path(source).exists() and not (source in built_in and Path(source).is_dir()):
        return Path(source)
    if source in built_in:
        return built_in[source]
    raise InputError(
        f"'{source}' is neither a file nor a built-in config ({', '.join(built_in)}).{suggest(source, built_in)}"
    )


def _apply(values: dict[str, Any], override: str) -> None:
    path, equals, text = override.partition("=")
    if not equals or not path:
        raise InputError(f"the override '{override}' should look like key=value or key.path=value.")
    # Overriding one of several alternatives replaces the others.
    alternatives = [set(Amount.model_fields), {"at_most", "at_least"}, {"id", "factory"}]
    *parents, last = path.split(".")
    place: Any = values
    for part in parents:
        key = _key(place, part, path)
        if isinstance(place, dict) and place.get(key) is None:
            place[key] = {}
        # A copy, in case an alias shares this part with another.
        place[key] = place[key].copy() if isinstance(place[key], dict | list) else place[key]
        place = place[key]
    key = _key(place, last, path)
    if isinstance(place, dict) and "kwargs" not in parents:
        for rival in next((group for group in alternatives if key in group), ()):
            place.pop(rival, None)
    place[key] = parse_yaml(text, f"the override '{override}'")


def _key(place: Any, part: str, path: str) -> Any:
    """An entry of a list is picked by position or by name."""
    if isinstance(place, dict):
        return part
    if not isinstance(place, list):
        raise InputError(f"the override '{path}' reaches inside {place!r}, which has no keys.")
    for index, entry in enumerate(place):
        if part == str(index) or (isinstance(entry, dict) and entry.get("name") == part):
            return index
    raise InputError(f"the override '{path}': no entry has the position or name '{part}'.")
