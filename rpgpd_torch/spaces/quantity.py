"""A column of numbers, times or durations as a policy's input. Its entries may be missing."""

import math
import re
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from gymnasium import spaces

from rpgpd_torch.arrays import Array, library
from rpgpd_torch.errors import require_extra
from rpgpd_torch.spaces.labels import is_missing, number_in

Unit = Literal["number", "time", "duration"]
YEAR_FIRST = re.compile(r"\s*\d{4}")
HOURS_AND_MINUTES = re.compile(r"^(\d+:\d\d)$")


class Quantity(spaces.Box):
    """Times are held as seconds since 1970 in UTC, and durations as seconds.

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
    """Read times or durations, as objects or as text. A time without a zone is taken to be in UTC."""
    pandas = require_extra("pandas", "logs")
    texts = pandas.Series([None if is_missing(each) else str(each).strip() for each in values], dtype=object)
    if any(number_in(each) is not None for each in texts.dropna()):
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
    if isinstance(value, str) and ("," in value or (value := number_in(value)) is None):
        raise ValueError("it is not a plain number")
    return float(value)
