"""One column of a table: what kind it is, and its values as the user wrote them."""

import re
import string
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.actions import MOST_OPTIONS
from rpgpd_torch.spaces.columns import FLAGS, NUMBER, SIGNS, Category, Labels, number_in, plain, seconds_of

TYPES = "number", "category", "time", "text"
# A number as it is displayed: with a currency, a percent sign, brackets or separators of thousands.
DISPLAYED = re.compile(r"[^\w]*\d[\d.,'’ ]*[^\w]*")
# Its one mark may separate decimals or thousands.
AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# Digits that reading them as a float would alter.
CODE = re.compile(r"0\d+|\d{16,}|\+\d{8,}")
# Among actions, these are no numbers either.
ACTION_CODE = re.compile(r"\d+e\d+")
MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b.*")
DATE = re.compile(
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{{4}}|\d\d?/\d\d?/\d\d|{MONTH} \d\d?,? \d{{4}}"
    rf"|\d\d?[ -]{MONTH}[ -]\d{{2,4}})([ t]\d.*)?|(19|20)\d\d-(0[1-9]|1[0-2])"
)
DURATION = re.compile(r"-?\d+ days?(,? \+?\d+:\d\d:[\d.]+)?|\d+:\d\d(:[\d.]+)?")
# Among quantities these stand for a missing one. Among text they may be categories.
NO_NUMBER = {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "-", "?"}
ANSWERS = FLAGS | {"yes": True, "no": False, "y": True, "n": False}
# Numbers among words, or with units, are categories if there are at most this many different ones.
FEW = 20

MISSING = "is missing. Fill it in, or drop the whole episode"


class Column:
    """A column of a table, in each form that its readers need. Each distinct value is read once.

    Args:
        separator: Of the text file that it comes from. None where the source has types of its own.
        stated: What `types` says of it.
        is_action: Actions are choices, even if they look like dates or have units.

    Attributes:
        codes: `[row]`, positions in `distinct`. An empty cell has −1, so arrays of the distinct values end with a gap.
    """

    def __init__(
        self, source: str, name: str, series: Any, separator: str | None, stated: str | None, is_action: bool
    ) -> None:
        self.source, self.name, self.series, self.separator = source, name, series, separator
        self.is_declared = series.dtype.name == "category" and stated in (None, "category")
        self.stated, self.is_action = "category" if self.is_declared else stated, is_action
        try:
            self.codes, index = series.factorize()
        except TypeError as error:
            raise InputError(f"{source}: column '{name}' holds lists or arrays. Give each entry a column.") from error
        self._index = index if separator else index.infer_objects()
        self.distinct = np.asarray(self._index)
        self.is_numeric = self.distinct.dtype.kind in "iufb"

    @cached_property
    def kind(self) -> str:
        """One of `TYPES`, or "duration"."""
        if self.stated == "time":
            return "duration" if self._all_match(DURATION) else "time"
        if self.stated:
            return self.stated
        if self.is_numeric:
            is_identifier = self.distinct.dtype.kind in "iu" and (abs(self.distinct) >= 2**53).any()
            return "category" if is_identifier else "number"
        return self._kind_of_texts()

    @cached_property
    def values(self) -> np.ndarray:
        """`[row]`. Whole numbers are integers. A missing number is NaN, and anything else that is missing is None."""
        return self._values[self.codes]

    def given(self, also: Iterable[Any] = ()) -> np.ndarray:
        """Return `values` for a user's rule or signal. Where a controller returns other spellings, they are `also`."""
        values, returned = self._values.astype(object), [each for each in also if isinstance(each, str)]
        if self.kind == "category" and not self._keeps_spellings:
            for at, each in enumerate(values.tolist()):
                values[at] = Category(each, tuple(self._spellings[plain(each)])) if isinstance(each, str) else each
        for text in set(map(str, returned)) - set(self._values.tolist()):
            for at in np.flatnonzero(list(map(Labels([text]).contains, values))).tolist():
                values[at] = Category(text, {text, str(values[at]), *getattr(values[at], "spellings", ())})
        return values[self.codes] if returned or self.kind == "category" else self.values

    @cached_property
    def quantities(self) -> np.ndarray:
        """`[row]`: numbers, or the seconds of times and durations. NaN where one is missing."""
        return (self._seconds if self.kind in ("time", "duration") else self._numbers)[self.codes]

    @cached_property
    def numbers(self) -> np.ndarray:
        """`[row]`, of which none may be missing. True and false, or yes and no, are 1 and 0."""
        self._refuse_values(np.isnan(self._numbers), MISSING)
        return self._numbers[self.codes]

    @cached_property
    def day_first(self) -> bool:
        """Whether dates such as 01/02/2024 begin with the day. Some date of the column must show it."""
        dates = list(map(DAY_AND_MONTH.fullmatch, self._lower))
        first, second = np.array([each.group(1, 3) for each in dates if each], int).reshape(-1, 2).T
        if (first != second).any() and (first > 12).any() == (second > 12).any():
            advice = "the column does not show whether the day or the month is first. Save it as 2024-12-31"
            self._refuse_values(list(map(bool, dates)), f"is {{!r}}, and {advice}")
        return bool((first > 12).any())

    @cached_property
    def texts(self) -> np.ndarray:
        """`[row]`, with stray spaces taken out."""
        return np.array(self._texts, object)[self.codes]

    @cached_property
    def comparable(self) -> np.ndarray:
        """The distinct values, as floats or plain text, in a form that saving the table in another format keeps."""
        try:
            if self.kind in ("time", "duration"):
                return self._seconds
            if self.kind == "number" or (self.is_numeric and (abs(self._numbers[:-1]) < 2**53).all()):
                return np.where(self._numbers % 1 == 0, self._numbers, self._numbers.astype(np.float32))
        except InputError:  # Nothing needs to read a column that is only compared.
            pass
        numbers = [None if CODE.fullmatch(each) else number_in(each) for each in self._lower]
        texts = [plain(each) or np.nan for each in self._lower]
        return np.array([text if each is None else each for text, each in zip(texts, numbers, strict=True)], object)

    def identities(self) -> tuple[np.ndarray, list[str]]:
        """Return each row's position among the distinct identifiers, and those. Their letter case counts."""
        self.require_present()
        texts = [re.sub(r"(?<=\d)[.,]0+$", "", each) for each in self._texts[:-1]]
        positions = {text: at for at, text in enumerate(dict.fromkeys(texts))}
        return np.array([positions[each] for each in texts])[self.codes], list(positions)

    def require_present(self) -> None:
        are_blank = self.codes < 0 if self.is_numeric else (np.array(self._texts, object) == "")[self.codes]
        self.refuse(are_blank, MISSING)

    def refuse(self, rows: np.ndarray, complaint: str) -> None:
        """Raise the `fault` of these `rows`, if there are any."""
        if rows.any():
            raise self.fault(rows, complaint)

    def fault(self, rows: np.ndarray, complaint: str) -> InputError:
        """Return an error that names the first of the `rows`, a mask. Its value fills the `complaint`'s braces."""
        first, others = int(rows.argmax()), int(rows.sum()) - 1
        value = self.series.iloc[first]
        complaint = complaint.replace("{!r}", repr(value.item() if isinstance(value, np.generic) else value))
        more = f" {others:,} more rows have this fault." if others else ""
        return InputError(f"{self.source}, row {self.series.index[first]}: '{self.name}' {complaint}.{more}")

    def advice(self, kind: str) -> str:
        return f"types={{{self.name!r}: {kind!r}}}"

    def _kind_of_texts(self) -> str:
        if not self.is_action:
            if self.distinct.dtype.kind in "Mm":
                return "time" if self.distinct.dtype.kind == "M" else "duration"
            if self._all_match(DATE):
                return "time"
            if self._all_match(DURATION):
                return "duration"
        texts = np.array(self._lower, object)
        are_numbers = np.array([number_in(each) is not None for each in texts])
        most = MOST_OPTIONS if self.is_action else FEW
        # Among a few levels, "none" is one of them. Among actions, so is a dash.
        levels = {"none", "-"} if self.is_action else {"none"}
        gaps = NO_NUMBER - levels if are_numbers.sum() <= most else NO_NUMBER
        words = ~are_numbers & ~np.isin(texts, list(gaps))
        if not words.any() and (are_numbers.any() or not self.is_action):
            return "category" if self._are_codes(texts[are_numbers]) else "number"
        dressed = are_numbers | [bool(DISPLAYED.fullmatch(each) or DATE.fullmatch(each)) for each in texts]
        if 2 * self._count(dressed) < self._count(dressed | words) or (self.is_action and not are_numbers.any()):
            return "category"
        # A word that comes once among numbers is a slip.
        if dressed.sum() <= most and (self._counts[words].min() > 1 or not are_numbers.any()):
            return "category"
        raise self.fault(
            words[self.codes],
            "is {!r}, not a plain number. Save numbers without units or separators of thousands, and dates as "
            f"2024-12-31. If the column holds categories, say so: {self.advice('category')}. With the type 'number', "
            "the sign of a currency or a percentage is dropped",
        )

    def _are_codes(self, texts: np.ndarray) -> bool:
        """Digits are a code if a number would alter them, or if a source that has numbers holds them as text."""
        is_typed_text = self.separator is None and all(isinstance(each, str) for each in self.distinct)
        are_choices = self.is_action and len(texts) <= FEW and not set(texts) <= FLAGS.keys()
        if are_choices and (is_typed_text or any(map(ACTION_CODE.fullmatch, texts))):
            return True
        are_whole = bool(len(texts)) and all(each.removeprefix("+").isdigit() for each in texts)
        return are_whole and (is_typed_text or any(map(CODE.fullmatch, texts)))

    @cached_property
    def _keeps_spellings(self) -> bool:
        """Identifiers such as aB3x and Ab3X differ by their letter case. No one would type one word in both ways."""

        def is_odd(text: str) -> bool:
            return any(map(str.isdigit, text)) and text not in (text.lower(), text.upper(), string.capwords(text))

        return bool(self.stated) or any(sum(map(is_odd, each)) > 1 for each in self._spellings.values())

    @cached_property
    def _values(self) -> np.ndarray:
        if self.kind == "number":
            return self._as_written(self._numbers)
        own = np.array([*self._index.tolist(), None], object)
        if self.kind == "text":
            return np.array(["" if each is None else str(each) for each in own], object)
        if self.kind != "category":
            own[np.isnan(self._seconds)] = None
            return own
        if self.is_declared or self.is_numeric or self.distinct.dtype.kind in "Mm":
            return own
        texts = [each or None for each in self._texts]
        if self.separator and all(each is None or str(number_in(each)) == each for each in texts):
            return np.array([each and number_in(each) for each in texts], object)
        if self._keeps_spellings:
            return np.array(texts, object)
        commonest = {key: max(sorted(counts), key=counts.__getitem__) for key, counts in self._spellings.items()}
        return np.array([each and commonest[plain(each)] for each in texts], object)

    def _as_written(self, numbers: np.ndarray) -> np.ndarray:
        known = numbers[~np.isnan(numbers)]
        if self.distinct.dtype == np.float32 and len(known) <= 10_000:
            # Widened, 0.1 would be 0.10000000149.
            numbers = np.append(self.distinct.astype(str).astype(float), np.nan)
        if not ((known % 1 == 0).all() and (abs(known) < 2**53).all()):
            return numbers
        are_flags = self.distinct.dtype == bool if self.is_numeric else set(self._lower) <= FLAGS.keys() | NO_NUMBER
        whole = np.nan_to_num(numbers).astype(bool if are_flags else np.int64)
        return np.where(np.isnan(numbers), np.nan, whole.astype(object)) if self._count(np.isnan(numbers)) else whole

    @cached_property
    def _numbers(self) -> np.ndarray:
        numbers = np.append(self.distinct.astype(float), np.nan) if self.is_numeric else self._parsed()
        self._refuse_values(np.isinf(numbers), "is {!r}, not a finite number")
        return numbers

    def _parsed(self) -> np.ndarray:
        texts = [each.replace("−", "-") for each in self._lower]
        if self.stated == "number":
            texts = [each.strip(SIGNS) for each in texts]
        self._refuse_values(
            [not (each in ANSWERS or each in NO_NUMBER or NUMBER.fullmatch(each)) for each in texts],
            "is {!r}, not a plain number. Save numbers without units or separators of thousands. With "
            f"{self.advice('number')}, the sign of a currency or a percentage is dropped",
        )
        commas, points = ([mark in each for each in texts] for mark in ",.")
        if any(commas) and any(points):
            rarer = min(commas, points, key=self._count)
            self._refuse_values(rarer, "is {!r}, but other rows have another decimal mark")
        # Points separate thousands only where decimals have commas, and such files have another separator.
        marked = commas if any(commas) or self.separator != ";" else points
        if all(map(AMBIGUOUS.fullmatch, compress(texts, marked))):
            self._refuse_values(
                marked,
                "is {!r}, which may have decimals or thousands. Save it with commas between columns, a decimal point "
                "and no separators of thousands",
            )
        return np.array(
            [np.nan if each in NO_NUMBER else float(ANSWERS.get(each, each.replace(",", "."))) for each in texts]
        )

    @cached_property
    def _seconds(self) -> np.ndarray:
        texts = ["" if lower in NO_NUMBER else each for each, lower in zip(self._texts, self._lower, strict=True)]
        unit: Any = self.kind
        day_first = self.day_first
        try:
            return seconds_of(texts, unit, day_first)
        except ValueError as error:
            raise InputError(
                f"{self.source}: column '{self.name}' cannot be read as times ({error}). Save them as 2024-12-31 "
                f"23:59, or say what the column holds, as in {self.advice('category')}."
            ) from None

    @cached_property
    def _texts(self) -> list[str]:
        return [*(" ".join(str(each).split()) for each in self.distinct.tolist()), ""]

    @cached_property
    def _lower(self) -> list[str]:
        return [each.casefold() for each in self._texts]

    @cached_property
    def _counts(self) -> np.ndarray:
        return np.roll(np.bincount(self.codes + 1, minlength=len(self.distinct) + 1), -1)

    @cached_property
    def _spellings(self) -> dict[str, Counter[str]]:
        """How many rows have each spelling of each category."""
        found: dict[str, Counter[str]] = defaultdict(Counter)
        for text, count in zip(self._texts, self._counts.tolist(), strict=True):
            found[plain(text)][text] += count
        return found

    def _all_match(self, pattern: re.Pattern[str]) -> bool:
        present = [each for each in self._lower if each not in NO_NUMBER]
        return bool(present) and all(map(pattern.fullmatch, present))

    def _count(self, of_distinct: Any) -> int:
        return int(self._counts[np.asarray(of_distinct)].sum())

    def _refuse_values(self, of_distinct: Any, complaint: str) -> None:
        self.refuse(np.asarray(of_distinct)[self.codes], complaint)
