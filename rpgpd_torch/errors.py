"""The error that means "your input needs mending", the guards that raise it, and control of warnings."""

import importlib
import logging
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

import psutil


class InputError(ValueError):
    """A config, environment or file cannot be used. The command line prints it and exits with status 2."""


class ControllerError(InputError):
    """A user's controller has failed. Unlike a simulator's failure, that is never counted or skipped."""


class MissingExtraError(InputError):
    """A package that only an extra installs cannot be imported."""


def portable(error: BaseException) -> Exception:
    """Return an error that can leave a worker. Not every one survives pickling, and none keeps its traceback."""
    if isinstance(error, InputError):
        return InputError(str(error))
    return RuntimeError(f"in a worker:\n{''.join(traceback.format_exception(error))}")


def extended(error: Exception, text: str) -> Exception:
    """Return the same error with a further line, in its message if that is plain text."""
    if error.args == (str(error),):
        error.args = (f"{str(error).rstrip()}\n{text}",)
    else:
        error.add_note(text)
    return error


def suggest(word: object, choices: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the choice nearest to `word`, or nothing if none is near."""
    nearest = get_close_matches(str(word), list(choices), n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def require_extra(module: str, extra: str) -> Any:
    """Import a module that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module}, which cannot be imported ({error}). "
            f"Install rpgpd-torch with the extra '{extra}': pip install '.[{extra}]' in its checkout."
        ) from error


def require_version(source: object, found: object, newest: int) -> None:
    """Refuse a stored format that this release does not know."""
    if found not in range(1, newest + 1):
        raise InputError(
            f"{source} has format version {found!r}, but this release reads up to {newest}. Upgrade rpgpd-torch."
        )


def require_memory(needed: float, subject: str, advice: str) -> None:
    """Refuse, before anything is allocated, what memory cannot hold. `needed` is in bytes."""
    limit = psutil.virtual_memory().total
    if needed > limit:
        raise InputError(
            f"{subject} would need about {needed / 1e9:,.0f} GB, more than the limit: this machine's "
            f"{limit / 1e9:,.0f} GB of memory. {advice}"
        )


@contextmanager
def quiet(library: str) -> Iterator[None]:
    """Silence a library's warnings that users can do nothing about."""
    logger = logging.getLogger(library)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)
