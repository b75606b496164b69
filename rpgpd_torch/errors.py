"""The error that means "your input needs mending"."""

import importlib
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class InputError(ValueError):
    """A config, environment or file cannot be used. The command line prints it and exits with status 2."""


def suggest(word: object, choices: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the choice nearest to `word`, or nothing if none is near."""
    nearest = get_close_matches(str(word), list(choices), n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def require_extra(module: str, extra: str) -> Any:
    """Import a module that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module}, which cannot be imported ({error}). "
            f"Install rpgpd-torch with the extra '{extra}': pip install '.[{extra}]' in its checkout."
        ) from error


def require_version(source: object, found: object, newest: int) -> None:
    """Refuse a stored format that this release does not know."""
    if found not in range(1, newest + 1):
        raise InputError(
            f"{source} has format version {found!r}, but this release reads up to {newest}. Upgrade rpgpd-torch."
        )
