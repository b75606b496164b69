"""Opening a table from a file or from memory, and finding its columns by name."""

import csv
import io
import json
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np

from rpgpd_torch.data.arrays import ArrayColumn, holds_arrays
from rpgpd_torch.data.column import TYPES, Column
from rpgpd_torch.errors import InputError, require_extra, suggest
from rpgpd_torch.spaces.columns import is_missing, plain

# A table is held in memory, at several times its size as text.
MOST_BYTES = 1_000_000_000
MOST_ROWS = 10_000_000
MOST_COLUMNS = 16_384
SEPARATORS = ",;\t|"
# The header is looked for in this many rows.
TITLE_ROWS = 50
PARQUET = ".parquet", ".pq"
WORKBOOKS = ".xlsx", ".xlsm"
DAMAGED = ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error, lzma.LZMAError


class NoColumnError(InputError):
    def __init__(self, source: str, name: str, header: list[str]) -> None:
        super().__init__(f"{source} has no column '{name}' (columns: {', '.join(header):.300}).{suggest(name, header)}")


class NoRowsError(InputError):
    pass


class Table:
    """The `frame`'s index holds the numbers that messages give its rows.

    Args:
        separator: Of a text file. None for a source that has types of its own.
    """

    def __init__(self, name: str, header: Sequence[object], frame: Any, separator: str | None) -> None:
        self.name, self.frame, self.separator = name, frame, separator
        self.header = ["" if is_missing(each) else str(each).strip() for each in header]
        if not len(frame):
            raise NoRowsError(f"{name} has a header and no rows.")
        _require_within_limits(name, *frame.shape)
        self._positions: dict[str, list[int]] = {}
        for at, each in enumerate(self.header):
            self._positions.setdefault(plain(each), []).append(at)
        self._columns: dict[int, Column] = {}
        self._types: dict[int, str] = {}
        self._actions: set[int] = set()
        self._with_arrays = False

    def declare(self, types: Mapping[str, str], actions: Iterable[str], with_arrays: bool = False) -> None:
        """Say what the user has stated of the columns, before any is read. Only a data set is read `with_arrays`."""
        self._with_arrays, known = with_arrays, (*TYPES, "image") if with_arrays else TYPES
        for name, kind in types.items():
            if kind not in known:
                source = "rows" if with_arrays else "logs"
                raise InputError(f"types: '{name}' is {kind!r}, but the types of {source} are {', '.join(known)}.")
        self._types = {self.position(name): kind for name, kind in types.items()}
        self._actions, self._columns = set(map(self.position, actions)), {}

    def position(self, name: str) -> int:
        alike = self._positions.get(plain(name), [])
        found = [at for at in alike if self.header[at] == name] or alike
        if not found:
            raise NoColumnError(self.name, name, self.header)
        if len(found) > 1:
            raise InputError(f"{self.name} has {len(found)} columns named '{name}'. Rename all but one.")
        return found[0]

    def __contains__(self, name: object) -> bool:
        return plain(name) in self._positions

    def __getitem__(self, name: str) -> Column:
        return self.column(self.position(name))

    def column(self, at: int) -> Column:
        if at not in self._columns:
            series, stated, name = self.frame.iloc[:, at], self._types.get(at), self.header[at]
            if self._with_arrays and (stated == "image" or holds_arrays(series)):
                self._columns[at] = ArrayColumn(self.name, name, series, stated)
            else:
                self._columns[at] = Column(self.name, name, series, self.separator, stated, at in self._actions)
        return self._columns[at]

    def others(self, names: Iterable[str]) -> Iterator[Column]:
        """Yield the columns that have none of these names, apart from the unnamed ones of row numbers."""
        for at in sorted(set(range(len(self.header))) - set(map(self.position, names))):
            if self.header[at] and not self.header[at].startswith("Unnamed: "):
                with suppress(InputError):  # It holds lists.
                    yield self.column(at)

    def row(self, position: int) -> str:
        return f"{self.name}, row {self.frame.index[position]}"


def open_table(source: Any, names: Sequence[str]) -> Table:
    """`source` is a path, a DataFrame or a list of rows. A file's header is its first row that has all the `names`."""
    if isinstance(source, Table):
        return source
    pandas = require_extra("pandas", "logs")
    if isinstance(source, list) and source and all(isinstance(each, dict) for each in source):
        source = pandas.DataFrame(source, dtype=object)
    if isinstance(source, pandas.DataFrame):
        return _of_frame("the table", source.copy())
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a table is read from a file, a DataFrame or a list of dicts, found {source!r:.80}.")
    path = Path(source)
    suffix = path.suffix.lower()
    read = _read_parquet if suffix in PARQUET else _read_workbook if suffix in WORKBOOKS else _read_csv
    try:
        _require_few_bytes(path, path.stat().st_size)
        return read(path, names, pandas)
    except InputError:
        raise
    except (UnicodeError, csv.Error) as error:
        raise InputError(
            f"{path} is not text in UTF-8 or UTF-16 ({error}). Save it as 'CSV UTF-8', .xlsx or .parquet."
        ) from error
    except pandas.errors.ParserError as error:
        reason = str(error).rpartition("error: ")[2].strip()
        raise InputError(f"{path}: {reason}. A value that holds the separator needs quotes around it.") from error
    except (OSError, ImportError, *DAMAGED) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}.") from error


def _of_frame(name: str, frame: Any) -> Table:
    """An index that has a name is a column too."""
    for level in frame.index.names:
        if level is not None and level not in frame.columns:
            frame[level] = frame.index.get_level_values(level)
    return Table(name, list(frame.columns), frame, None)


def _read_parquet(path: Path, names: Sequence[str], pandas: Any) -> Table:
    files = require_extra("pyarrow.parquet", "logs").ParquetDataset(path)
    _require_within_limits(str(path), sum(each.count_rows() for each in files.fragments), len(files.schema))
    # With NumPy's types, a gap would turn a column of long identifiers into floats.
    return _of_frame(str(path), pandas.read_parquet(path, dtype_backend="numpy_nullable"))


def _read_workbook(path: Path, names: Sequence[str], pandas: Any) -> Table:
    require_extra("openpyxl", "logs")
    with zipfile.ZipFile(path) as archive:
        _require_few_bytes(path, sum(each.file_size for each in archive.infolist()))
    with pandas.ExcelFile(path) as book:
        options = {"header": None, "dtype": object, "keep_default_na": False, "na_values": [""]}
        tops = pandas.read_excel(book, None, nrows=TITLE_ROWS, **options)
        rows = {(at, sheet): row for sheet, top in tops.items() for at, row in enumerate(top.values.tolist())}
        skipped, sheet = _find_header(str(path), rows, names)
        sheets = {key[1] for key, row in rows.items() if set(map(plain, names)) <= set(map(plain, row))}
        if len(sheets) > 1:
            raise InputError(f"{path} has these columns on {len(sheets)} sheets: {sorted(sheets)}. Keep one.")
        return _below_header(str(path), pandas.read_excel(book, sheet, **options).iloc[skipped:], None)


def _read_csv(path: Path, names: Sequence[str], pandas: Any) -> Table:
    with pandas.io.common.get_handle(path, "rb", compression="infer", is_text=False) as opened:
        content = opened.handle.read(MOST_BYTES + 1)
    _require_few_bytes(path, len(content))
    file = io.TextIOWrapper(io.BytesIO(content), json.detect_encoding(content[:4]))
    rows = {
        (at, separator): next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        for (at, line), separator in product(enumerate(islice(file, TITLE_ROWS)), SEPARATORS)
        if separator in line or len(line) < csv.field_size_limit()
    }
    skipped, separator = _find_header(str(path), rows, names)
    _require_within_limits(str(path), content.count(b"\n") - TITLE_ROWS, len(rows[skipped, separator]))
    file.seek(0)
    for _ in range(skipped):
        file.readline()
    options = {"keep_default_na": False, "skip_blank_lines": False, "skipinitialspace": True}
    frame = pandas.read_csv(file, sep=separator, header=None, dtype=object, **options)
    frame.index += skipped
    return _below_header(str(path), frame, separator)


def _find_header(source: str, rows: dict[tuple[int, str], list[Any]], names: Sequence[str]) -> tuple[int, str]:
    """Return the key of the first row that has the most of the `names`."""
    if all(is_missing(cell) for row in rows.values() for cell in row):
        raise NoRowsError(f"{source} is empty.")
    wanted, best, most = set(map(plain, names)), next(iter(rows)), (0, False)
    for key, row in rows.items():
        if most[0] < len(wanted) and (found := (len(wanted & set(map(plain, row))), len(row) > 1)) > most:
            best, most = key, found
    header = set(map(plain, rows[best]))
    for name in names:
        if plain(name) not in header:
            raise NoColumnError(source, name, [str(each).strip() for each in rows[best]])
    return best


def _below_header(name: str, frame: Any, separator: str | None) -> Table:
    """The `frame` begins with the header. Empty rows are dropped, and the rest are numbered from 1, as in the file."""
    frame.index += 1
    header, frame, empty = frame.iloc[0].tolist(), frame.iloc[1:], np.ones(len(frame) - 1, bool)
    for at in range(frame.shape[1]):
        if empty.any():
            empty[empty] = [is_missing(each) for each in frame.iloc[:, at].to_numpy()[empty]]
    return Table(name, header, frame[~empty], separator)


def _require_few_bytes(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{path} holds more than the limit of {MOST_BYTES:,} bytes. Sample episodes.")


def _require_within_limits(name: str, rows: int, columns: int) -> None:
    if rows > MOST_ROWS:
        raise InputError(f"{name} has more than the limit of {MOST_ROWS:,} rows. Sample episodes.")
    if columns > MOST_COLUMNS:
        raise InputError(f"{name} has {columns:,} columns, more than the limit of {MOST_COLUMNS:,}. Drop some.")
