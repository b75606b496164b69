"""`module:function` references, which let a config name the user's code."""

import importlib
import pkgutil
import sys
import sysconfig
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from rpgpd_torch.errors import InputError, suggest

# Stands in a saved config for an object that was passed from Python and has no importable name.
UNNAMED = "<python>"


def search(paths: Sequence[str]) -> None:
    """Put `paths` and the working directory on the path for good: a module may import its neighbours later."""
    sys.path[:0] = [path for path in dict.fromkeys([*paths, str(Path.cwd())]) if path not in sys.path]
    importlib.invalidate_caches()


def is_reference(value: Any) -> bool:
    return isinstance(value, str) and (":" in value or value == UNNAMED)


def follow(value: Any, key: str, paths: Sequence[str]) -> Any:
    """Resolve `value` if it is a reference, and return anything else as it is."""
    return resolve(value, key, paths) if is_reference(value) else value


def resolve(reference: str, key: str, paths: Sequence[str]) -> Callable[..., Any]:
    """Import the function that `reference` names, looking in `paths` and the working directory too."""
    if not callable(found := imported(reference, key, paths)):
        raise InputError(f"{key}: '{reference}' is not a function, found {type(found).__name__}.")
    return found


def imported(reference: str, key: str, paths: Sequence[str]) -> Any:
    """Import the object that `reference` names, of any kind. `key` is the setting, for messages."""
    if reference == UNNAMED:
        raise InputError(
            f"{key} was a Python object without an importable name, such as a lambda. "
            f"Name it with {key}=module:function, or pass it to RPGPD.resume."
        )
    module_name, _, attribute = reference.partition(":")
    if not module_name or not attribute:
        raise InputError(f"{key}: should look like 'my_module:my_function', found {reference!r}.")
    search(paths)
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(f"{key}: cannot import '{module_name}': {type(error).__name__}: {error}") from error
    try:
        return pkgutil.resolve_name(reference)
    except (AttributeError, ValueError):
        raise InputError(f"{key}: '{module_name}' has no '{attribute}'.{suggest(attribute, dir(module))}") from None


def name_of(function: object) -> str:
    """Return a reference that another process could resolve, or `UNNAMED`. Text is its own name."""
    if isinstance(function, str):
        return function
    module, name = getattr(function, "__module__", ""), getattr(function, "__qualname__", "")
    importable = module != "__main__" and getattr(sys.modules.get(module), name, None) is function
    return f"{module}:{name}" if importable else UNNAMED


def own_places(modules: Iterable[str]) -> list[Path]:
    """Return where those of these top-level modules and packages are that are imported, but not installed."""
    installed = [str(Path(__file__).parents[1]), *map(sysconfig.get_path, ("stdlib", "purelib", "scripts"))]
    places = []
    for name in modules:
        file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
        if isinstance(file, str) and "." not in name and not name.startswith("__"):
            place = Path(file).parent if Path(file).name == "__init__.py" else Path(file)
            is_installed = "site-packages" in place.parts or any(map(place.is_relative_to, installed))
            if place.stem == name and not is_installed:
                places.append(place.absolute())
    return places


def folders_of(functions: Sequence[object]) -> list[str]:
    """Return the folders that another process must search to import `functions`."""
    names = [name_of(each).partition(":")[0].partition(".")[0] for each in functions if callable(each)]
    return list(dict.fromkeys(str(each.parent) for each in own_places(names)))
