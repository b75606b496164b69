"""From a config file and its overrides to a `Config`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rpgpd_torch.config.schema import FORMAT_VERSION, Amount, Config, validate
from rpgpd_torch.config.yaml_reader import parse_yaml, read_yaml
from rpgpd_torch.errors import InputError, require_version, suggest
from rpgpd_torch.migrations.configs import migrated_config

BUILT_IN = Path(__file__).parents[1] / "configs"
# The name of the config in a run directory.
CONFIG_FILE = "config.yaml"
AMOUNTS = set(Amount.model_fields)
# Overriding one of several alternatives replaces the others.
ALTERNATIVES = AMOUNTS, {"at_most", "at_least"}, {"id", "factory"}


def load_config(source: str | Path, overrides: Sequence[str] = ()) -> Config:
    """Read a file, or a built-in config by name, and apply `key.path=value` overrides."""
    path = _locate(str(source))
    values = read_yaml(path)
    if not isinstance(values, dict):
        raise InputError(f"{path} must hold keys and values, such as 'env:' and 'constraints:'; found {values!r}.")
    require_version(path, values.get("version", FORMAT_VERSION), FORMAT_VERSION)
    values = migrated_config(values)
    for override in overrides:
        _apply(values, override)
    config = validate(Config, values)
    return config if path.parent == BUILT_IN else _with_full_paths(config, path.parent)


def _with_full_paths(config: Config, folder: Path) -> Config:
    """Return the config with the files that it names looked up from its `folder`."""
    found: dict[str, Any] = {"import_paths": [str((folder / each).resolve()) for each in config.import_paths or ["."]]}
    if isinstance(config.pretrained, dict):
        found["pretrained"] = {part: _full_path(name, folder) for part, name in config.pretrained.items()}
    elif config.pretrained:
        found["pretrained"] = _full_path(config.pretrained, folder)
    if config.start_from and (folder / config.start_from / CONFIG_FILE).is_file():
        found["start_from"] = _full_path(config.start_from, folder)
    if config.baseline:
        found["baseline"] = _full_path(config.baseline, folder, Path())
    if table := config.logs or config.rows:
        found[config.source_key] = table.model_copy(update={"source": _full_path(table.source, folder, Path())})
    return config.model_copy(update=found)


def _full_path(name: str, *folders: Path) -> str:
    """Look in each of the `folders`. A name that is in none stays as it is."""
    return next((str((each / name).resolve()) for each in folders if (each / name).exists()), name)


def require_run(directory: Path) -> Path:
    """Return the path of a run's config."""
    if not (directory / CONFIG_FILE).is_file():
        raise InputError(f"{directory} is not a run directory: it has no {CONFIG_FILE}.")
    return directory / CONFIG_FILE


def with_overrides(config: Config, overrides: dict[str, Any]) -> Config:
    """Replace top-level keys, checking the result."""
    replaced = AMOUNTS if AMOUNTS & overrides.keys() else None
    return validate(Config, config.model_dump(exclude=replaced) | overrides)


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
    if not path.isascii():
        parse_yaml(path, f"the override '{override}'")  # This names a character that came from a web page.
    if not equals or not path:
        raise InputError(f"the override '{override}' should look like key=value or key.path=value.")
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
        for rival in next((group for group in ALTERNATIVES if key in group), ()):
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
