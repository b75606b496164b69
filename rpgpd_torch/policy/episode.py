"""Deploying a policy for one episode, and recording it as rows that `read_logs` takes."""

from __future__ import annotations

import codecs
import copy
import io
import os
import re
import uuid
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from filelock import FileLock

from rpgpd_torch.arrays import on_host
from rpgpd_torch.constraints import Step
from rpgpd_torch.envs.signals import Selector, as_number
from rpgpd_torch.errors import InputError, suggest
from rpgpd_torch.files import csv_text
from rpgpd_torch.spaces.actions import Actions
from rpgpd_torch.spaces.columns import Labels, Quantity, plain, storable
from rpgpd_torch.spaces.given import GivenActions
from rpgpd_torch.spaces.leaves import Leaf
from rpgpd_torch.spaces.observations import Rows

if TYPE_CHECKING:
    from rpgpd_torch.models.inputs import History

Past = Iterable[tuple[Any, Any]]
"""An episode's earlier steps as (observation, action), the oldest first. The latest are enough."""

FORMAT_COLUMN = "rpgpd_format"
FORMAT = 2
MOST_COLUMNS = 1024
# A recording that has the names of a table says in this column where they stand.
LAYOUT_COLUMN = "rpgpd_layout"
ROLES = "episode", "step", "probability", "reward", "terminated"


def read_windows(
    history: History,
    rows: Rows,
    actions: Actions,
    latest: np.ndarray,
    pasts: Iterable[Past] | None,
    stage: int | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the windows that end in the `latest` observations, and the inputs for the actions between them.

    Args:
        stage: None for a stationary policy, which takes a short history for the start of an episode.
    """
    most, given = history.size - 1, GivenActions(actions.space, actions)
    if pasts is None:
        raise InputError(
            f"this policy sees its last {history.size} observations, so it needs the episode's history. Use "
            "policy.episode(), which keeps it, or pass history=[(observation, action), ...], the oldest first."
        )
    if len(listed := [list(each) for each in pasts]) != len(latest):
        raise InputError(f"history has {len(listed)} episodes for {len(latest)} observations.")
    windows, done = latest[:, None].repeat(history.size, 1), np.zeros((len(latest), most, history.entries))
    known, earlier = np.array([len(each) for each in listed], int), []
    for at, steps in enumerate(each[-most:] for each in listed):
        if stage is not None and len(steps) != min(stage, most):
            raise InputError(
                f"at stage {stage} the history needs the last {min(stage, most)} steps, found {len(steps)}."
            )
        if not all(isinstance(each, tuple | list) and len(each) == 2 for each in steps):
            raise InputError(f"history must list pairs (observation, action), found {steps!r:.200}.")
        if steps:
            earlier += [observation for observation, _ in steps]
            try:
                done[at, -len(steps) :] = [given.read(action) for _, action in steps]
            except ValueError as error:
                raise InputError(f"an action in the history is outside {actions.space}: {error}.") from None
    windows[:, :most][history.ages <= known[:, None]] = rows.encode(earlier)
    return history.read(windows, done, known)


def columns_of(role: str, leaves: Iterable[Leaf]) -> list[str]:
    """Return a name for each entry of a space, such as `observation.speed[1]`."""
    return [
        ".".join(map(str, (role, *leaf.path))) + "".join(f"[{each}]" for each in index)
        for leaf in leaves
        for index in np.ndindex(() if leaf.is_text else leaf.shape)
    ]


def is_of(role: str, column: str) -> bool:
    return bool(re.match(rf"{role}($|[.\[])", column, re.IGNORECASE))


def layout_of(observation: list[str], action: list[str], probabilities: list[str], *others: str) -> str:
    """Return how many columns those three have, and a checksum of all the names, which shows if any have been moved."""
    checksum = zlib.crc32(" ".join(map(plain, (*observation, *action, *probabilities, *others))).encode())
    return f"{len(observation)} {len(action)} {len(probabilities)} {checksum}"


class Recording:
    """The rows of one episode.

    Args:
        distribution: The policy's method of that name.
        origin: If it has the `names` of a table's columns, those are used.

    Attributes:
        roles: The columns of the `ROLES`.
        by_action: Those of each action's probability, by its position.
    """

    def __init__(
        self,
        observations: Rows,
        actions: Actions,
        distribution: Callable[..., Any],
        origin: dict[str, Any] | None,
        horizon: int,
    ) -> None:
        if observations.width > MOST_COLUMNS or any(leaf.is_text for leaf in observations.leaves):
            raise InputError(
                f"a record holds observations of up to {MOST_COLUMNS:,} numbers, not {observations.space}."
            )
        self.observations, self.actions, self.distribution = observations, actions, distribution
        self.names = columns_of("observation", observations.leaves) + columns_of("action", actions.leaves)
        self.roles, self.by_action = {each: each for each in ROLES}, dict[int, str]()
        # A mean that is always taken has no density, and a probability of 1 would be read as one. Nor have shares.
        self.has_probability = not (actions.is_deterministic and actions.continuous) and not actions.shares
        self.marks: dict[str, Any] = {FORMAT_COLUMN: FORMAT}
        if names := (origin or {}).get("names"):
            self._take_names(names, horizon)
        self.identity, self.is_saved = f"e{uuid.uuid4().hex}", False
        self.rows: list[dict[str, Any]] = []
        self.pending: dict[str, Any] | None = None

    def _take_names(self, names: dict[str, Any], horizon: int) -> None:
        """What the table lacked gets a name that none of its columns has."""
        self.names, given, space = names["observation"] + names["action"], names["probability"], self.actions.space
        self.roles = {each: names[each] if isinstance(names[each], str) else f"rpgpd_{each}" for each in ROLES}
        if isinstance(space, Labels) and (horizon == 1 or isinstance(given, dict)):
            self.by_action = {at: f"probability[{each}]" for at, each in enumerate(space.labels)}
            for action, column in given.items() if isinstance(given, dict) else ():
                if isinstance(column, str) and space.contains(action) and column not in self.by_action.values():
                    self.by_action[space.find(action)] = column
        probabilities = [self.roles["probability"], *self.by_action.values()] if self.has_probability else []
        others = (self.roles[each] for each in ROLES if each != "probability")
        self.marks[LAYOUT_COLUMN] = layout_of(names["observation"], names["action"], probabilities, *others)

    def add_action(self, observation: Any, action: Any, mask: Any, totals: Mapping[str, float], past: Past) -> None:
        # A recording is read without PyTorch, which this loads.
        from rpgpd_torch.policy.outputs import probs_of

        row = self.marks | {self.roles["episode"]: self.identity, self.roles["step"]: len(self.rows)}
        cells = _cells(self.observations.leaves, observation) + _cells(self.actions.leaves, action)
        row |= zip(self.names, cells, strict=True)
        if self.has_probability:
            masks = None if mask is None else [mask]
            named = self.distribution([observation], len(self.rows), masks, totals=totals, history=[past])
            done = Rows(self.actions.space).encode_exactly([action])
            row[self.roles["probability"]] = float(probs_of(self.actions, named, done)[0])
            row |= {name: float(named["probabilities"][0, at]) for at, name in self.by_action.items()}
        self.pending = row

    def add_outcome(self, reward: Any, terminated: Any, signals: Mapping[str, Any]) -> None:
        if self.pending is None:
            raise InputError("record() takes the outcome of an action. Call it once after each act().")
        for name in signals:
            is_own = name in self.pending or name in self.roles.values()
            if is_own or is_of("observation", name) or is_of("action", name):
                raise InputError(f"'{name}' is a column that the policy fills in. Give the signal another name.")
        outcome: dict[str, Any] = {
            self.roles["reward"]: as_number(reward),
            self.roles["terminated"]: int(bool(terminated)),
        }
        for name, each in sorted(signals.items()):
            is_group = isinstance(each, str) and each.strip()
            outcome[name] = each if is_group else as_number(each, name)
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
        if self.is_saved or (self.rows and self.rows[-1][self.roles["terminated"]]):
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
    """Write all of the rows at the end of the file, or none."""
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
    """Return one cell for each entry. A column of a table is written as it was given."""
    cells: list[Any] = []
    for leaf in leaves:
        part = leaf.pick(value)
        if isinstance(leaf.space, Labels | Quantity):
            cells.append(storable(part))
        else:
            cells += [each + 0 for each in on_host(part).ravel().tolist()]
    return cells


class Episode:
    """Keeps the stage, the totals and the history of one episode. `Policy.episode()` makes one.

    Attributes:
        stage: The number of actions taken so far.
        totals: What has been spent of each budget on single episodes, by name.
    """

    def __init__(
        self, act: Callable[..., Any], signals: Mapping[str, str | None], recording: Recording | None, history: int
    ) -> None:
        """`signals` are as in `Spending`."""
        self._act, self._signals, self._unpaid = act, signals, False
        self._recording, self._past = recording, deque[tuple[Any, Any]](maxlen=history - 1)
        self.stage, self.totals = 0, dict.fromkeys(signals, 0.0)

    def act(self, observation: Any, action_mask: Any = None) -> Any:
        """Sample the next action."""
        if self._unpaid:
            raise InputError(
                f"this policy needs what the last step spent of {', '.join(self.totals)}. Call spend() after each step."
            )
        if self._recording:
            self._recording.require_open()
        action = self._act(observation, self.stage, action_mask, totals=self.totals, history=self._past)
        if self._recording:
            self._recording.add_action(observation, action, action_mask, self.totals, self._past)
        if self._past.maxlen:
            # An environment may write its next observation into the same array.
            self._past.append(copy.deepcopy((observation, action)))
        self.stage, self._unpaid = self.stage + 1, bool(self.totals)
        return action

    def spend(self, amounts: Mapping[str, Any] | None = None, /, **named: Any) -> None:
        """Add what a step spent. `amounts` may be its `info`, from which each signal is read as training read it.

        A keyword is the amount itself, by constraint. A signal that is not an entry of `info` needs one.
        """
        unnamed = [name for name in self._signals if name not in named]
        found = named | {name: _read(name, self._signals[name], amounts or {}) for name in unnamed}
        spent = read_totals(found, list(self.totals), 1)[0].tolist()
        self.totals = {name: total + each for (name, total), each in zip(self.totals.items(), spent, strict=True)}
        self._unpaid = False

    def record(self, reward: Any, terminated: Any = False, **signals: Any) -> None:
        """Write down what came of the last action. Each of the `signals` gets a column. Text names a group."""
        self._recorded().add_outcome(reward, terminated, signals)

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The steps that have been recorded, as `read_logs` takes them."""
        return [dict(each) for each in self._recorded().rows]

    def save(self, path: str | os.PathLike[str]) -> None:
        """End the episode, and add its rows to a CSV file."""
        self._recorded().save(Path(path))

    def _recorded(self) -> Recording:
        if self._recording is None:
            raise InputError("this episode is not being recorded. Begin it with policy.episode(record=True).")
        return self._recording


def _read(name: str, signal: str | None, amounts: Mapping[str, Any]) -> Any:
    """Return a constraint's amount, as training read it from `info`."""
    selector = None if signal is None else Selector.parse(name, signal)
    if selector is None or not selector.from_info:
        raise InputError(
            f"constraint '{name}': its signal is {signal or 'a function'}, which spend() cannot read from info. Pass "
            f"the signal's value as a keyword, as in spend({name}=...)."
        )
    return selector(Step(None, None, None, None, False, amounts))


def read_totals(totals: Mapping[str, Any] | None, names: Sequence[str], count: int) -> np.ndarray:
    """Return `[count, limit]`, from a number for each observation, or one for all, under each of the `names`."""
    table = np.zeros((count, len(names)))
    for index, name in enumerate(names):
        if not isinstance(totals, Mapping) or name not in totals:
            hint = suggest(name, map(str, totals)) if isinstance(totals, Mapping) else ""
            raise InputError(
                f"'{name}' is missing. Its budget is on single episodes, so the policy needs what has been spent: pass "
                f"totals={{'{name}': ...}}, or use policy.episode() and give each step's amount to spend().{hint}"
            )
        try:
            table[:, index] = on_host(totals[name]).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            table[:, index] = np.nan
        if not np.isfinite(table[:, index]).all():
            raise InputError(
                f"totals['{name}'] must be a finite number for each of {count} observations, found {totals[name]!r}."
            )
    return table
