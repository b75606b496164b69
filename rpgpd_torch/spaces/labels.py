"""Categories, such as the values that a column of a table has, and how their spellings are matched."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import Any, Self

import numpy as np
from gymnasium import Space, spaces

from rpgpd_torch.errors import InputError, suggest

NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?")
FLAGS = {"true": True, "false": False}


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
    """Users give and get the `labels`. Everything else works on their positions, as in any `Discrete`.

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
