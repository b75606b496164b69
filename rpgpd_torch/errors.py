"""The error that means "your input needs mending"."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A config, environment or file cannot be used. The command line prints it and exits with status 2."""


def suggest(word: object, choices: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the choice nearest to `word`, or nothing if none is near."""
    nearest = get_close_matches(str(word), list(choices), n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def require_version(source: object, found: object, newest: int) -> None:
    """Refuse a stored format that this release does not know."""
    if found not in range(1, newest + 1):
        raise InputError(
            f"{source} has format version {found!r}, but this release reads up to {newest}. Upgrade rpgpd-torch."
        )
