"""Opening a CSV file or a DataFrame, and finding its columns by name."""

import csv
import json
import os
from collections.abc import Sequence
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np

from rpgpd_torch.errors import InputError, require_extra, suggest
from rpgpd_torch.logs.column import Column
from rpgpd_torch.spaces.labels import plain

# A table is held in memory, at several times its size on disk.
MOST_BYTES, MOST_ROWS = 1_000_000_000, 10_000_000
SEPARATORS = ",;\t|"
# The header is looked for in this many rows.
TITLE_ROWS = 50


class NoColumnError(InputError):
    def __init__(self, source: str, name: str, header: list[str]) -> None:
        super().__init__(f"{source} has no column '{name}' (columns: {', '.join(header):.300}).{suggest(name, header)}")


class Table:
    """The `frame`'s index holds the numbers that messages give its rows.

    Args:
        separator: Of the file, or None for a DataFrame.
    """

    def __init__(self, name: str, header: Sequence[object], frame: Any, separator: str | None) -> None:
        self.name, self.frame, self.separator = name, frame, separator
        self.header = [str(each).strip() for each in header]
        self._columns: dict[str, Column] = {}
        if not len(frame):
            raise InputError(f"{name} has a header and no rows.")
        if len(frame) > MOST_ROWS:
            raise InputError(f"{name} has {len(frame):,} rows, more than the limit of {MOST_ROWS:,}. Sample episodes.")

    def __contains__(self, name: object) -> bool:
        return plain(name) in map(plain, self.header)

    def __getitem__(self, name: str) -> Column:
        if name not in self._columns:
            found = [at for at, each in enumerate(self.header) if each == name]
            found = found or [at for at, each in enumerate(self.header) if plain(each) == plain(name)]
            if not found:
                raise NoColumnError(self.name, name, self.header)
            if len(found) > 1:
                raise InputError(f"{self.name} has {len(found)} columns named '{name}'. Rename all but one.")
            self._columns[name] = Column(self.name, name, self.frame.iloc[:, found[0]], self.separator)
        return self._columns[name]

    def row(self, position: int) -> str:
        return f"{self.name}, row {self.frame.index[position]}"


def open_table(source: Any, names: Sequence[str]) -> Table:
    """`source` is a path, a DataFrame or a list of rows. A file's header is its first row that has all the `names`."""
    pandas = require_extra("pandas", "logs")
    if isinstance(source, list) and source and all(isinstance(each, dict) for each in source):
        source = pandas.DataFrame(source)
    if isinstance(source, pandas.DataFrame):
        return Table("the table", list(source.columns), source.copy(), None)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"logs are read from a CSV file, a DataFrame or a list of dicts, found {source!r:.80}.")
    path = Path(source)
    try:
        return _read_csv(path, names, pandas)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error
    except (UnicodeError, csv.Error) as error:
        raise InputError(f"{path} is not text in UTF-8 or UTF-16 ({error}). Save it as 'CSV UTF-8'.") from error
    except pandas.errors.ParserError as error:
        reason = str(error).rpartition("error: ")[2].strip()
        raise InputError(f"{path}: {reason}. A value that holds the separator needs quotes around it.") from error


def _read_csv(path: Path, names: Sequence[str], pandas: Any) -> Table:
    if (size := path.stat().st_size) > MOST_BYTES:
        raise InputError(f"{path} has {size:,} bytes, more than the limit of {MOST_BYTES:,}. Sample episodes.")
    with path.open("rb") as file:
        encoding = json.detect_encoding(file.read(4))
    with path.open(encoding=encoding) as file:
        skipped, separator = _find_header(str(path), list(islice(file, TITLE_ROWS)), names)
        file.seek(0)
        for _ in range(skipped):
            file.readline()
        options = {"keep_default_na": False, "skip_blank_lines": False, "skipinitialspace": True}
        frame = pandas.read_csv(file, sep=separator, header=None, dtype=object, **options)
    frame.index += skipped + 1
    header, frame = frame.iloc[0].tolist(), frame.iloc[1:]
    return Table(str(path), header, frame[~_are_empty(frame)], separator)


def _find_header(source: str, lines: list[str], names: Sequence[str]) -> tuple[int, str]:
    """Return the number of lines above it, and the separator."""
    if not any(each.strip() for each in lines):
        raise InputError(f"{source} is empty.")
    headers = {
        (at, separator): next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        for (at, line), separator in product(enumerate(lines), SEPARATORS)
    }
    wanted = set(map(plain, names))
    best = max(headers, key=lambda key: (len(wanted & set(map(plain, headers[key]))), len(headers[key]) > 1))
    for name in names:
        if plain(name) not in map(plain, headers[best]):
            raise NoColumnError(source, name, [each.strip() for each in headers[best]])
    return best


def _are_empty(frame: Any) -> np.ndarray:
    empty = np.ones(len(frame), bool)
    for at in range(frame.shape[1]):
        empty[empty] = [not isinstance(each, str) or not each.strip() for each in frame.iloc[:, at].to_numpy()[empty]]
    return empty
