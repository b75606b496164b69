"""The spaces of a table's columns: categories in any spelling, and quantities that may have gaps."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import Any, Literal, Self

import numpy as np
from gymnasium import Space, spaces

from rpgpd_torch.arrays import Array, library
from rpgpd_torch.errors import InputError, require_extra, suggest

NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?")
# What may stand before or after a quantity.
SIGNS = "%$€£¥ "
FLAGS = {"true": True, "false": False}

Unit = Literal["number", "time", "duration"]
YEAR_FIRST = re.compile(r"\s*\d{4}")
HOURS_AND_MINUTES = re.compile(r"^(\d+:\d\d)$")


def plain(name: object) -> str:
    """Names and categories are the same if only their letter case, their spaces or their Unicode form differ."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).split()).casefold()


def is_missing(value: Any) -> bool:
    """Whether this is None, blank text, NaN, or pandas' NaT or NA."""
    if isinstance(value, str):
        return not value.strip()
    return value is None or str(value != value) != "False"


def number_in(text: str) -> int | float | None:
    """Return the number that the text spells, if any."""
    text = plain(text).replace("−", "-")
    if not NUMBER.fullmatch(text):
        return FLAGS.get(text)
    return int(text) if text.lstrip("+-").isdigit() and len(text) < 100 else float(text.replace(",", "."))


class Category(str):
    """A category's text, as a user's rule or signal gets it. It equals every spelling of itself.

    Otherwise `step.action == "coupon"` would count nothing in a file that says "Coupon". A set or a dict looks up one
    spelling alone, so that is refused where several `spellings` are in use.
    """

    spellings: Collection[str]

    def __new__(cls, text: str, spellings: Collection[str] = ()) -> Self:
        self = super().__new__(cls, text)
        self.spellings = spellings
        return self

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str):
            return str.__eq__(self, other) or plain(self) == plain(other)
        return isinstance(other, int | float | np.number | np.bool_) and bool(number_in(self) == other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        if len(self.spellings) > 1:
            raise InputError(
                f"{' and '.join(map(repr, sorted(self.spellings)))} are one category, but a set or a dict would tell "
                "them apart. Spell it in one way, compare it with ==, or look up its .lower()."
            )
        return str.__hash__(self)


class Labels(spaces.Discrete):
    """A space of categories. Users give and get the `labels`, and everything else works on their positions.

    Args:
        labels: None among them stands for a missing value.
        unknown: The position that any other value is read as. Without it, such a value is refused.
    """

    def __init__(self, labels: Sequence[Any], unknown: int | None = None) -> None:
        super().__init__(len(labels))
        self.labels, self.unknown = [storable(each) for each in labels], unknown
        self._exactly = {each: at for at, each in enumerate(self.labels)}
        self._loosely: dict[Any, int] = {}
        for at, each in enumerate(self.labels):
            self._loosely[_key(each)] = -1 if _key(each) in self._loosely else at

    def find(self, value: Any) -> int:
        """Return its position, or −1."""
        value = storable(value)
        found = self._exactly[value] if value in self._exactly else self._loosely.get(_key(value), -1)
        return found if found >= 0 or self.unknown is None else self.unknown

    def position(self, value: Any) -> int:
        if (found := self.find(value)) < 0:
            hint = suggest(value, map(str, self.labels)) if isinstance(value, str) else ""
            raise ValueError(f"no row has {storable(value)!r}{hint and '.'}{hint.removesuffix('?')}")
        return found

    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        return self.labels[super().sample(mask, probability)]

    def contains(self, x: Any) -> bool:
        return self.find(x) >= 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and self.labels == other.labels

    def __repr__(self) -> str:
        return f"Labels({', '.join(map(repr, self.labels[:5]))}{f', and {self.n - 5:,} more' * int(self.n > 5)})"


def named(space: Space, values: Iterable[Any]) -> list[Any]:
    """Return the labels at these positions. The values of any other space stand for themselves."""
    return [space.labels[int(each)] for each in values] if isinstance(space, Labels) else list(values)


def storable(value: Any) -> Any:
    """Return it as JSON and CSV can hold it."""
    if is_missing(value):
        return None
    if isinstance(value, int | float) and not isinstance(value, np.generic):
        return value
    return storable(value.item()) if getattr(value, "ndim", None) == 0 else str(value)


def _key(value: Any) -> Any:
    """On its way through a file, a number may have become text, or been rounded to 32 bits."""
    number = number_in(value) if isinstance(value, str) else value
    if number is None:
        return value and plain(value)
    return int(number) if number % 1 == 0 else float(f"{number:.6g}")


class Quantity(spaces.Box):
    """A space of one number, time or duration. Times are held as seconds since 1970 in UTC, and durations as seconds.

    Args:
        ends: A value beyond them is read as the nearer one.
        missing: What a missing value is read as.
        day_first: How a date such as 01/02/2024 is read.
    """

    def __init__(self, unit: Unit, ends: Sequence[float] | None, missing: float, day_first: bool = False) -> None:
        super().__init__(-np.inf, np.inf, (), np.float32 if unit == "number" else np.float64)
        self.unit, self.ends, self.missing, self.day_first = unit, ends and list(ends), missing, day_first

    @classmethod
    def like(cls, values: np.ndarray, unit: Unit, day_first: bool) -> "Quantity":
        """Return the space for a column that has these `values`, with NaN for its gaps.

        Gaps get a value of their own, apart from all others, so that a network can learn what to do there. Times end
        where the column's do, since a network says nothing sound about days that it has not seen.
        """
        known = values[~np.isnan(values)] if not np.isnan(values).all() else np.zeros(1)
        low, high, mean = float(known.min()), float(known.max()), float(known.mean())
        if not np.isnan(values).any():
            return cls(unit, (low, high) if unit == "time" else None, float(np.median(known)), day_first)
        gap = 2 * float(known.std()) or max(abs(mean), 1.0)
        return cls(unit, (low, high), low - gap if mean - low <= high - mean else high + gap, day_first)

    def describe(self) -> dict[str, Any]:
        return {"unit": self.unit, "ends": self.ends, "missing": self.missing, "day_first": self.day_first}

    def measure(self, values: Sequence[Any] | np.ndarray) -> np.ndarray:
        """Return users' values as numbers, with NaN for those that are missing. Raises a `ValueError` for others."""
        if self.unit != "number":
            return seconds_of(values, self.unit, self.day_first)
        is_numeric = isinstance(values, np.ndarray) and values.dtype != object
        numbers = np.asarray(values if is_numeric else [_number(each) for each in values], float)
        if np.isinf(numbers).any():
            raise ValueError("it is infinite")
        return numbers

    def inputs(self, numbers: Array) -> Array:
        """Return what a network gets for them. A time is counted from its low end, since 32 bits are too few."""
        arrays = library(numbers)
        filled = arrays.where(arrays.isnan(numbers), self.missing, numbers.clip(*self.ends) if self.ends else numbers)
        return filled - self.ends[0] if self.unit == "time" and self.ends else filled

    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        return super().sample() if self.unit == "number" else None

    def __repr__(self) -> str:
        return self.unit.capitalize()


def seconds_of(values: Sequence[Any] | np.ndarray, unit: Unit, day_first: bool) -> np.ndarray:
    """Read times or durations, as objects or as text. A time without a zone is in UTC, and 20241231 is a date."""
    pandas = require_extra("pandas", "logs")
    texts = pandas.Series([None if is_missing(each) else str(each).strip() for each in values], dtype=object)
    if any(number_in(each) is not None and not (unit == "time" and len(each) == 8) for each in texts.dropna()):
        raise ValueError(f"a plain number is no {unit}")
    if unit == "duration":
        clock = texts.map(lambda each: HOURS_AND_MINUTES.sub(r"\1:00", each), na_action="ignore")
        return np.asarray(pandas.to_timedelta(clock).dt.total_seconds(), float)
    seconds, are_iso = np.empty(len(texts)), texts.map(lambda each: bool(YEAR_FIRST.match(each or ""))).astype(bool)
    for chosen, first in ((are_iso, False), (~are_iso, day_first)):
        times = pandas.to_datetime(texts[chosen], format="mixed", dayfirst=first, utc=True)
        seconds[chosen] = (times - pandas.Timestamp(0, unit="s", tz="UTC")).dt.total_seconds()
    return seconds


def _number(value: Any) -> float:
    if is_missing(value):
        return math.nan
    if isinstance(value, str) and ("," in value or (value := number_in(value.strip(SIGNS))) is None):
        raise ValueError("it is not a plain number")
    return float(value)
