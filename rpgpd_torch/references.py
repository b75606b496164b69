"""`module:function` references, which let a config name the user's code."""

import importlib
import sys
from collections.abc import Callable, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

from rpgpd_torch.errors import InputError, suggest

# Stands in a saved config for an object that was passed from Python and has no importable name.
UNNAMED = "<python>"


def resolve(reference: str, key: str, paths: Sequence[str]) -> Callable[..., Any]:
    """Import the function that `reference` names, looking in `paths` and the working directory too."""
    if reference == UNNAMED:
        raise InputError(
            f"{key} was a Python object without an importable name, such as a lambda. "
            f"Name it with {key}=module:function."
        )
    module_name, _, attribute = reference.partition(":")
    if not module_name or not attribute:
        raise InputError(f"{key}: should look like 'my_module:my_function', found {reference!r}.")
    # The folders stay on the path, because the module may import its neighbours later.
    sys.path[:0] = [path for path in dict.fromkeys([*paths, str(Path.cwd())]) if path not in sys.path]
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(f"{key}: cannot import '{module_name}': {type(error).__name__}: {error}") from error
    try:
        found = reduce(getattr, attribute.split("."), module)
    except AttributeError:
        raise InputError(f"{key}: '{module_name}' has no '{attribute}'.{suggest(attribute, dir(module))}") from None
    if not callable(found):
        raise InputError(f"{key}: '{reference}' is not a function, found {type(found).__name__}.")
    return found


def name_of(function: object) -> str:
    """Return a reference that another process could resolve, or `UNNAMED`."""
    module, name = getattr(function, "__module__", ""), getattr(function, "__qualname__", "")
    importable = module != "__main__" and getattr(sys.modules.get(module), name, None) is function
    return f"{module}:{name}" if importable else UNNAMED
