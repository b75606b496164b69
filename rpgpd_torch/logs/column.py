"""One column of a table, as numbers or as categories."""

import re
from functools import cached_property
from typing import Any

import numpy as np

from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.labels import plain

NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?")
# A number as it is displayed: with a currency, a percent sign, brackets or separators of thousands.
DISPLAYED = re.compile(r"[^\w]*\d[\d.,'’ ]*[^\w]*")
# Its one mark may separate decimals or thousands.
AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# Among numbers these stand for a missing one. Among text they may be categories.
NO_NUMBER = {"na", "n/a", "#n/a", "nan", "null", "none", "-", "?"}
FLAGS = {"true": 1.0, "false": 0.0}
ANSWERS = FLAGS | {"yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0}


class Column:
    """Each distinct value is read once.

    Args:
        separator: Of the file that it comes from, or None.

    Attributes:
        codes: `[row]`, positions in `distinct`.
    """

    def __init__(self, source: str, name: str, series: Any, separator: str | None) -> None:
        self.source, self.name, self.series, self.separator = source, name, series, separator
        try:
            self.codes, distinct = series.factorize()
        except TypeError as error:
            raise InputError(f"{source}: column '{name}' holds lists or arrays. Give each entry a column.") from error
        self.distinct = np.asarray(distinct)
        self.is_declared_category = series.dtype.name == "category"
        self.is_written = self.distinct.dtype.kind not in "iufb"
        if (self.codes < 0).any():
            raise self.fault(self.codes < 0, "is missing. Fill it in, or drop the whole episode")
        if self.is_written:
            self.distinct = np.array([" ".join(str(each).split()) for each in self.distinct.tolist()], object)
            self._require(self.distinct != "", "is missing. Fill it in, or drop the whole episode")

    @cached_property
    def is_text(self) -> bool:
        """It is not if most of its rows look like numbers."""
        if self.is_declared_category or not self.is_written:
            return self.is_declared_category
        numeric = [each in FLAGS or bool(NUMBER.fullmatch(each) or DISPLAYED.fullmatch(each)) for each in self._lower]
        absent = [each in NO_NUMBER for each in self._lower]
        return not any(numeric) or 2 * self._count(numeric) < len(self.codes) - self._count(absent)

    @cached_property
    def numbers(self) -> np.ndarray:
        """`[row]`. True and false, or yes and no, are 1 and 0."""
        values = self._parsed() if self.is_written else self.distinct.astype(float)
        self._require(np.isfinite(values), "is {!r}, not a finite number")
        return values[self.codes]

    @cached_property
    def values(self) -> np.ndarray:
        """`[row]`, as a controller gets them. Whole numbers are integers, and a category has its commonest spelling."""
        if not self.is_text:
            is_whole = (self.numbers % 1 == 0).all() and (abs(self.numbers) < 2**53).all()
            return self.numbers.astype(np.int64) if is_whole else self.numbers
        if self.is_declared_category:
            return self.series.to_numpy(object)
        keys = [plain(each) for each in self.distinct]
        spellings = {keys[at]: self.distinct[at] for at in np.bincount(self.codes).argsort(kind="stable")}
        return np.array([spellings[each] for each in keys], object)[self.codes]

    def identities(self) -> tuple[np.ndarray, list[str]]:
        """Return each row's position among the distinct identifiers, and those. Their letter case counts."""
        texts = [re.sub(r"(?<=\d)[.,]0+$", "", str(each)) for each in self.distinct.tolist()]
        positions = {text: at for at, text in enumerate(dict.fromkeys(texts))}
        return np.array([positions[each] for each in texts])[self.codes], list(positions)

    def fault(self, rows: np.ndarray, complaint: str) -> InputError:
        """Name the first of the `rows`, a mask. Its value goes in the braces of the `complaint`."""
        first, others = int(rows.argmax()), int(rows.sum()) - 1
        value = self.series.iloc[first]
        complaint = complaint.format(value.item() if isinstance(value, np.generic) else value)
        more = f" {others:,} more rows have this fault." if others else ""
        return InputError(f"{self.source}, row {self.series.index[first]}: '{self.name}' {complaint}.{more}")

    def _parsed(self) -> np.ndarray:
        texts = [each.replace("−", "-") for each in self._lower]
        self._require([each not in NO_NUMBER for each in texts], "is missing ({!r}). Fill it in, or drop the episode")
        self._require(
            [each in ANSWERS or bool(NUMBER.fullmatch(each)) for each in texts],
            "is {!r}, not a plain number. Save numbers without units or separators of thousands. If the column holds "
            "categories, pass a DataFrame in which its dtype is 'category'",
        )
        commas, points = ([mark in each for each in texts] for mark in ",.")
        if any(commas) and any(points):
            rarer = min(commas, points, key=self._count)
            raise self.fault(np.array(rarer)[self.codes], "is {!r}, but other rows have another decimal mark")
        # Points separate thousands only where decimals have commas, and such files have another separator.
        marked = commas if any(commas) or self.separator != ";" else points
        if any(marked) and all(AMBIGUOUS.fullmatch(text) for text, has in zip(texts, marked, strict=True) if has):
            raise self.fault(
                np.array(marked)[self.codes],
                "is {!r}, which may have decimals or thousands. Save it with commas between columns, a decimal point "
                "and no separators of thousands",
            )
        return np.array([ANSWERS[each] if each in ANSWERS else float(each.replace(",", ".")) for each in texts])

    @cached_property
    def _lower(self) -> list[str]:
        return [each.casefold() for each in self.distinct]

    def _count(self, of_distinct: Any) -> int:
        return int(np.asarray(of_distinct)[self.codes].sum())

    def _require(self, of_distinct: Any, complaint: str) -> None:
        if not np.all(of_distinct):
            raise self.fault(~np.asarray(of_distinct)[self.codes], complaint)
