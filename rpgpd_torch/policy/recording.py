"""Writing down what a deployed policy saw and did, as rows that `read_logs` takes."""

import codecs
import io
import os
import re
import uuid
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from rpgpd_torch.arrays import on_host
from rpgpd_torch.envs.signals import as_number
from rpgpd_torch.errors import InputError
from rpgpd_torch.files import csv_text
from rpgpd_torch.policy.outputs import chances_of
from rpgpd_torch.policy.past import Past
from rpgpd_torch.spaces.actions import Actions
from rpgpd_torch.spaces.labels import Labels, storable
from rpgpd_torch.spaces.leaves import Leaf
from rpgpd_torch.spaces.observations import Rows
from rpgpd_torch.spaces.quantity import Quantity

FORMAT_COLUMN, FORMAT = "rpgpd_format", 2
MOST_COLUMNS = 1024


def columns_of(role: str, leaves: Iterable[Leaf]) -> list[str]:
    """Return a name for each entry of a space, such as `observation.speed[1]`."""
    return [
        ".".join(map(str, (role, *leaf.path))) + "".join(f"[{each}]" for each in index)
        for leaf in leaves
        for index in np.ndindex(() if leaf.is_text else leaf.shape)
    ]


def is_of(role: str, column: str) -> bool:
    return bool(re.match(rf"{role}($|[.\[])", column, re.IGNORECASE))


class Recording:
    """The rows of one episode.

    Args:
        distribution: The policy's method of that name.
    """

    def __init__(self, observations: Rows, actions: Actions, distribution: Callable[..., Any]) -> None:
        if observations.width > MOST_COLUMNS or any(leaf.is_text for leaf in observations.leaves):
            raise InputError(
                f"a record holds observations of up to {MOST_COLUMNS:,} numbers, not {observations.space}."
            )
        self.observations, self.actions, self.distribution = observations, actions, distribution
        self.names = columns_of("observation", observations.leaves) + columns_of("action", actions.leaves)
        self.identity, self.is_saved = f"e{uuid.uuid4().hex}", False
        self.rows: list[dict[str, Any]] = []
        self.pending: dict[str, Any] | None = None

    def add_action(self, observation: Any, action: Any, mask: Any, totals: Mapping[str, float], past: Past) -> None:
        row = {FORMAT_COLUMN: FORMAT, "episode": self.identity, "step": len(self.rows)}
        cells = _cells(self.observations.leaves, observation) + _cells(self.actions.leaves, action)
        row |= zip(self.names, cells, strict=True)
        # A mean that is always taken has no density, and a chance of 1 would be read as one. Nor have shares.
        if not (self.actions.is_deterministic and self.actions.continuous) and not self.actions.shares:
            masks = None if mask is None else [mask]
            named = self.distribution([observation], len(self.rows), masks, totals=totals, history=[past])
            done = Rows(self.actions.space).encode_exactly([action])
            row["probability"] = float(chances_of(self.actions, named, done)[0])
        self.pending = row

    def add_outcome(self, reward: Any, terminated: Any, signals: Mapping[str, Any]) -> None:
        if self.pending is None:
            raise InputError("record() takes the outcome of an action. Call it once after each act().")
        for name in signals:
            if name in self.pending or name == "probability" or is_of("observation", name) or is_of("action", name):
                raise InputError(f"'{name}' is a column that the policy fills in. Give the signal another name.")
        outcome = {"reward": as_number(reward), "terminated": int(bool(terminated))}
        outcome |= {name: as_number(each, name) for name, each in sorted(signals.items())}
        if self.rows and (row := self.pending | outcome).keys() != self.rows[0].keys():
            differing = ", ".join(sorted(row.keys() ^ self.rows[0].keys()))
            raise InputError(f"record() needs the same signals at every step, but these come and go: {differing}.")
        self.rows.append(self.pending | outcome)
        self.pending = None

    def require_outcome(self) -> None:
        if self.pending is not None:
            raise InputError("the last action has no outcome yet. Call record(reward, terminated) after each act().")

    def require_open(self) -> None:
        self.require_outcome()
        if self.is_saved or (self.rows and self.rows[-1]["terminated"]):
            raise InputError("this episode has ended. Call policy.episode(record=True) for the next.")

    def save(self, path: Path) -> None:
        """Add the rows to a CSV file, which several processes may share."""
        self.require_outcome()
        if self.is_saved or not self.rows:
            raise InputError(f"this episode has {'been saved already' if self.is_saved else 'no steps to save'}.")
        header, rows = csv_text([self.rows[0]]).encode(), csv_text(each.values() for each in self.rows).encode()
        with FileLock(f"{path}.lock"), path.open("a+b", buffering=0) as file:
            _append(file, path, header, rows)
        self.is_saved = True


def _append(file: io.FileIO, path: Path, header: bytes, rows: bytes) -> None:
    """All the rows are written, or none."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    found = file.readline().removeprefix(codecs.BOM_UTF8)
    if size and found.rstrip() != header.rstrip():
        raise InputError(
            f"{path} has the columns {found.decode(errors='replace').strip():.500}, but this episode has "
            f"{header.decode().strip():.500}. Use another file."
        )
    file.seek(max(size - 1, 0))
    # A file that was edited, or whose writer was killed, may not end with its line.
    waiting = memoryview(rows if file.read(1) == b"\n" else (b"\r\n" if size else header) + rows)
    try:
        while waiting:
            waiting = waiting[file.write(waiting) :]
    except BaseException:
        file.truncate(size)
        raise


def _cells(leaves: Iterable[Leaf], value: Any) -> list[Any]:
    """A column of a table is written as it was given."""
    cells: list[Any] = []
    for leaf in leaves:
        part = leaf.pick(value)
        if isinstance(leaf.space, Labels | Quantity):
            cells.append(storable(part))
        else:
            cells += [each + 0 for each in on_host(part).ravel().tolist()]
    return cells
