"""Seeing whether calls of a controller change anything that outlives an episode."""

import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from torch import Tensor, nn

from rpgpd_torch.arrays import on_host
from rpgpd_torch.envs.generators import GENERATORS
from rpgpd_torch.envs.reach import CONTAINERS, MOST_OBJECTS, PLAIN, is_own, reachable, references
from rpgpd_torch.envs.signal_state import SHARED

# After this many calls, the state is compared each time that their number has grown by the factor.
EVERY_CALL, GROWTH = 200, 1.1
# The most numbers of an array, or items of a container, that are compared.
MOST_NUMBERS, MOST_ITEMS = 100_000, 1000


class MemoryWatch:
    """Random generators are no memory, and neither is the environment `env`, which a controller may read.

    Attributes:
        changed: The path of the first thing that was seen to change, such as `controller.integral`.
    """

    def __init__(self, controller: object, env: object, *, is_copied: bool) -> None:
        self.controller = controller
        self.ignored = {id(each): each for _, each in reachable(env=env) if each is not controller}
        self.before, self.calls, self.due = dict(self._state()), 0, 0.0
        # An iterator does not show where it stands.
        hidden = (path for path, each in self.before.items() if each is Iterator and not is_copied)
        self.changed = next(hidden, None)

    def glance(self) -> None:
        """Count a call, and compare if that is due."""
        self.calls += 1
        if self.calls <= EVERY_CALL or self.calls >= self.due:
            self.due = GROWTH * self.calls
            self.compare()

    def compare(self) -> None:
        if self.changed is None and (now := dict(self._state())) != self.before:
            self.changed = next(each for each in now | self.before if now.get(each) != self.before.get(each))

    def _state(self) -> Iterator[tuple[str, Any]]:
        waiting, seen = deque([("controller", self.controller)]), dict(self.ignored)
        while waiting and len(seen) < len(self.ignored) + MOST_OBJECTS:
            path, value = waiting.popleft()
            if issubclass(type(value), PLAIN):
                yield path, repr(value)
            elif id(value) not in seen:
                seen[id(value)] = value
                with suppress(Exception):  # A proxy may raise anything when it is looked at.
                    yield path, _summary(value)
                    waiting.extend((f"{path}.{name}", each) for name, each in _parts(value))


def _summary(value: Any) -> Any:
    if isinstance(value, np.ndarray | Tensor):
        numbers = value.reshape(-1)
        return zlib.crc32(on_host(numbers[:: len(numbers) // MOST_NUMBERS + 1]).tobytes())
    if isinstance(value, CONTAINERS):
        return len(value)
    return Iterator if isinstance(value, Iterator) and not hasattr(value, "write") else None


def _parts(value: Any) -> list[tuple[Any, Any]]:
    """A library's own objects hold nothing of the user's, and may keep scraps of their last call."""
    if isinstance(value, CONTAINERS):
        parts = list(value.items() if isinstance(value, dict) else enumerate(value))
        return parts[:: len(parts) // MOST_ITEMS + 1]
    if isinstance(value, nn.Module) and not is_own(type(value).__module__):
        return list(value.named_children())
    if isinstance(value, (ModuleType, *GENERATORS)) or (isinstance(value, SHARED) and not isinstance(value, nn.Module)):
        return []
    is_open = callable(value) or isinstance(value, SimpleNamespace) or is_own(type(value).__module__)
    return list(references(value)) if is_open else []
