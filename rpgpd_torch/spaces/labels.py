"""A space of categories, such as the values that a column of logs has."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from rpgpd_torch.errors import suggest


def plain(name: object) -> str:
    """Names and categories are the same if only their letter case, their spaces or their Unicode form differ."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).split()).casefold()


class Labels(spaces.Discrete):
    """Users give and get the `labels`. Everything else works on their positions, as in any `Discrete`."""

    def __init__(self, labels: Sequence[Any]) -> None:
        super().__init__(len(labels))
        self.labels = [_storable(each) for each in labels]
        self._loosely = {_key(each): at for at, each in enumerate(self.labels)}
        self._exactly = {each: at for at, each in enumerate(self.labels)}

    def find(self, value: Any) -> int:
        """Return its position, or −1."""
        value = _storable(value)
        return self._exactly[value] if value in self._exactly else self._loosely.get(_key(value), -1)

    def position(self, value: Any) -> int:
        if (found := self.find(value)) < 0:
            hint = suggest(value, map(str, self.labels)) if isinstance(value, str) else ""
            raise ValueError(f"no row has {_storable(value)!r}{hint and '.'}{hint.removesuffix('?')}")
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


def _storable(value: Any) -> Any:
    if isinstance(value, int | float | str) and not isinstance(value, np.generic):
        return value
    return _storable(value.item()) if getattr(value, "ndim", None) == 0 else str(value)


def _key(value: Any) -> Any:
    """A number may have been rounded to 32 bits on its way."""
    return plain(value) if isinstance(value, str) else int(value) if value % 1 == 0 else float(f"{value:.6g}")
