"""Translating between a Gymnasium space and the indices that the learner uses."""

import operator
from dataclasses import dataclass
from typing import Any

from gymnasium import Space, spaces

from rpgpd_torch.errors import InputError


@dataclass(frozen=True)
class Indexer:
    """Numbers the values of `Discrete(size, start=start)` from 0."""

    size: int
    start: int = 0

    @classmethod
    def of(cls, space: Space, role: str) -> "Indexer":
        if not isinstance(space, spaces.Discrete):
            raise InputError(f"the {role} space is {space}, but only Discrete {role}s are supported.")
        return cls(int(space.n), int(space.start))

    def __str__(self) -> str:
        return f"Discrete({self.size}, start={self.start})" if self.start else f"Discrete({self.size})"

    def index(self, observation: Any) -> int:
        try:
            index = operator.index(observation) - self.start
        except TypeError:
            index = -1
        if not 0 <= index < self.size:
            raise InputError(
                f"observation {observation!r} is outside its space, the integers from {self.start} "
                f"to {self.start + self.size - 1}."
            )
        return index

    def value(self, index: int) -> int:
        return index + self.start
