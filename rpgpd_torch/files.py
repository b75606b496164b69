"""Stored files: JSON and CSV. A crash leaves the old file or the new one, and later damage is noticed."""

import csv
import io
import json
import os
import re
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from rpgpd_torch.errors import InputError, require_version

Stored = TypeVar("Stored")
_adapter: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)

# A spreadsheet takes a cell that begins with this for text.
TEXT_MARK = "'"
NOT_TEXT = re.compile(r"\s|[-+=@'＝＋－＠]|([\d.,]+(e[-+]?\d+)?|true|false)$", re.IGNORECASE)


class DamagedFileError(InputError):
    def __init__(self, path: Path, reason: object) -> None:
        super().__init__(f"{path} is damaged, or was not written by rpgpd: {reason}")


def write_atomically(path: Path, content: bytes | str, previous: Path | None = None) -> None:
    """The old file, if there is one, moves to `previous` once the new one is safely on disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if previous is not None and path.exists():
            path.replace(previous)
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from error
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, version: int, values: Any, indent: int | None = None) -> None:
    """Write a dict or a dataclass, with the version of its format."""
    # Pydantic's own JSON would turn infinities into null.
    plain = _adapter(type(values)).dump_python(values)
    write_atomically(path, json.dumps({"version": version, **plain}, indent=indent) + "\n")


def read_json(path: Path, newest_version: int, kind: type[Stored], advice: str) -> Stored | None:
    """Return what `write_json` wrote, checked against `kind`; None if there is no file. `advice` is for damage."""
    try:
        values = json.loads(path.read_bytes())
        version = values["version"]
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedFileError(path, f"{error}. {advice}") from error
    require_version(path, version, newest_version)
    try:
        return _adapter(kind).validate_python(values)
    except ValidationError as error:
        fault = error.errors()[0]
        raise DamagedFileError(path, f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}. {advice}") from error


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Text that a spreadsheet would run as a formula, or turn into a number, gets a `TEXT_MARK` in front."""
    text = io.StringIO()
    for row in rows:
        csv.writer(text).writerow(
            TEXT_MARK + each if isinstance(each, str) and NOT_TEXT.match(each) else each for each in row
        )
    return text.getvalue()
