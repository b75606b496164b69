"""`Monitor`: a detector for each budget and group, with their state on disk and their curves."""

import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter

from rpgpd_torch.config.references import name_of
from rpgpd_torch.constraints import Constraint, distinct
from rpgpd_torch.envs.signals import group_name
from rpgpd_torch.errors import InputError, suggest
from rpgpd_torch.files import read_json, write_json
from rpgpd_torch.monitoring.detector import Alarm, Detector, Game, ratio
from rpgpd_torch.spaces.columns import is_missing, plain

STATE_FILE = "monitor.json"
STATE_VERSION = 1
MOST_GROUPS = 1000
# A table of episodes gives each curve this many points, unless they would be closer than `POINT_EVERY` episodes.
MOST_POINTS = 200
POINT_EVERY = 50

Totals = tuple[np.ndarray, np.ndarray | None, np.ndarray | None]
"""For one constraint, each episode's total, that of `per`, and its group."""


@dataclass(frozen=True)
class Reading:
    """One budget or group. With a `probability`, the `budget` and the means are of the share of episodes beyond it."""

    name: str
    side: str
    budget: float
    episodes: int
    recent_mean: float | None
    evidence: float
    alarm: Alarm | None

    def __str__(self) -> str:
        mean = "" if self.recent_mean is None else f"lately {self.recent_mean:.3g}, "
        text = f"{self.name}: {mean}for a budget of {self.side.replace('_', ' ')} {self.budget:g}."
        if not (alarm := self.alarm):
            return f"{text} The evidence is {self.evidence:.0%} of the way to an alarm."
        return (
            f"{text}\n    The change began at about episode {alarm.began:,} ({alarm.began_at})."
            f"\n    The alarm came at episode {alarm.raised:,} ({alarm.raised_at})."
        )


@dataclass(frozen=True)
class Status:
    episodes: int
    alarms: list[str]
    budgets: list[Reading]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        verdict = f"Alarm on {', '.join(self.alarms)}" if self.alarms else "No alarm"
        return "\n  ".join([f"{verdict}, after {self.episodes:,} episodes.", *map(str, self.budgets)])


@dataclass
class State:
    """What the state file holds.

    Attributes:
        constraints: By name, the arguments that the detectors' evidence is for.
        detectors: By constraint and then by group.
        key_columns, keys: For `rpgpd watch`, the columns that tell episodes apart, and the hashes of those counted.
    """

    episodes: int = 0
    constraints: dict[str, dict[str, Any]] = field(default_factory=dict)
    detectors: dict[str, dict[str, Detector]] = field(default_factory=dict)
    key_columns: list[str] = field(default_factory=list)
    keys: str = ""


class Monitor:
    """Raises an alarm when a deployed policy stops keeping a budget.

    Args:
        false_alarm_every: While every budget is kept, the least mean number of episodes to an alarm on any of them.
        out: A folder for the state and for TensorBoard's curves. A monitor that is given it later goes on from there.
    """

    def __init__(
        self,
        constraints: Sequence[Constraint],
        *,
        false_alarm_every: float = 100_000,
        out: str | os.PathLike[str] | None = None,
    ) -> None:
        if not distinct(constraints):
            raise InputError("a monitor needs at least one constraint to watch.")
        if not (isinstance(false_alarm_every, int | float | np.number) and 1 < false_alarm_every < math.inf):
            raise InputError(f"false_alarm_every must be a number of episodes above 1, found {false_alarm_every!r}.")
        # An episode tops up the bets of one group for each constraint, so groups need no higher threshold.
        self._games = {each.name: Game(each, false_alarm_every * len(constraints)) for each in constraints}
        self._out, self._state, self._points = None if out is None else Path(out), State(), list[tuple[int, Reading]]()

    def update(self, totals: Any) -> Status:
        """Take one episode's totals by name, or a table of them in the order that they happened."""
        if isinstance(totals, list | tuple) and all(isinstance(each, Mapping) for each in totals):
            if not totals:
                return self.status()
            names = {name for each in totals for name in each}
            totals = {name: [each.get(name) for each in totals] for name in names}
        if not hasattr(totals, "keys"):
            raise InputError(f"update takes a dict by name, a list of dicts or a DataFrame, found {totals!r:.80}.")
        columns = [_totals(totals, each.constraint) for each in self._games.values()]
        if len(lengths := {len(each) for own in columns for each in own if each is not None}) > 1:
            raise InputError(f"every column of the totals needs the same number of episodes, found {sorted(lengths)}.")
        now = time.strftime("%Y-%m-%d %H:%M")
        with self._opened():
            self._add(columns, lambda _: now)
            return self._status()

    def status(self) -> Status:
        with self._opened():
            return self._status()

    def reset(self) -> Status:
        """Start afresh each budget or group that has an alarm, and each budget that differs from the stored one."""
        with self._opened(reset=True):
            return self._status()

    @contextmanager
    def _opened(self, reset: bool = False) -> Iterator[State]:
        """Read the state, and write it unless there is an error. Processes that share the folder take turns."""
        if self._out is None:
            yield self._matched(reset)
            return
        self._out.mkdir(parents=True, exist_ok=True)
        path, self._points = self._out / STATE_FILE, []
        with FileLock(f"{path}.lock"):
            self._state = read_json(path, STATE_VERSION, State, "Delete its folder to start again.") or State()
            yield self._matched(reset)
            write_json(path, STATE_VERSION, self._state)
            _write_points(self._out, self._points)

    def _matched(self, reset: bool) -> State:
        """Return the state, once it is for these constraints. A new one is watched from now on."""
        state, described = self._state, {name: _described(each.constraint) for name, each in self._games.items()}
        for name, stored in state.constraints.items():
            if stored != described.get(name):
                if not reset:
                    raise InputError(
                        f"{self._out} has watched '{name}' as {stored}, but now it is {described.get(name, 'gone')}. "
                        "To watch on with that, call reset() or pass --reset. Or give another folder as out."
                    )
                del state.detectors[name]
        state.constraints = described
        for name, game in self._games.items():
            groups = state.detectors.setdefault(name, {} if game.constraint.by else {"": Detector(name)})
            if reset:
                groups |= {key: Detector(each.name) for key, each in groups.items() if each.alarm}
        return state

    def _add(self, columns: list[Totals], when: Callable[[int], str]) -> None:
        """`when` tells of an episode by its position. The state changes only once all the `columns` are checked."""
        state, first, work = self._state, self._state.episodes + 1, []
        for game, (totals, per, groups) in zip(self._games.values(), columns, strict=True):
            constraint, detectors = game.constraint, state.detectors[game.constraint.name]
            totals = totals if constraint.probability is None else constraint.beyond(totals)
            values = np.column_stack([totals, np.ones(len(totals)) if per is None else per])
            constraint.check_per(values[:, 1])
            game.excesses(*values.T)
            members = _members(constraint, groups, len(totals))
            if len(members.keys() | detectors.keys()) > MOST_GROUPS:
                raise InputError(
                    f"constraint '{constraint.name}': '{constraint.by}' has more than {MOST_GROUPS:,} values. "
                    "Merge some, or group by something else."
                )
            work += [(game, detectors, key, name, values, positions) for key, (name, positions) in members.items()]
        for game, detectors, key, name, values, positions in work:
            detector = detectors.setdefault(key, Detector(name))
            for part in np.array_split(positions, min(1 + len(positions) // POINT_EVERY, MOST_POINTS)):
                detector.add(game, values[part], first + part, lambda number: when(number - first))
                if self._out:
                    self._points.append((first + int(part[-1]), _reading(game, detector)))
        state.episodes += len(values)

    def _status(self) -> Status:
        budgets = [
            _reading(game, each)
            for name, game in self._games.items()
            for _, each in sorted(self._state.detectors[name].items())
        ]
        return Status(self._state.episodes, [each.name for each in budgets if each.alarm], budgets)


def _reading(game: Game, detector: Detector) -> Reading:
    mean, evidence = ratio(*detector.recent), detector.evidence(game)
    return Reading(detector.name, game.mean.side, game.mean.budget, detector.episodes, mean, evidence, detector.alarm)


def _described(constraint: Constraint) -> dict[str, Any]:
    """Return its arguments as JSON holds them."""
    given = {key: each for key, each in vars(constraint).items() if each is not None and key not in ("name", "batched")}
    return {
        key: name_of(each) if callable(each) else list(each) if isinstance(each, tuple) else each
        for key, each in given.items()
    }


def _totals(table: Any, constraint: Constraint) -> Totals:
    def column(key: str) -> np.ndarray:
        if key not in table:
            names = [str(each) for each in table.keys()]  # noqa: SIM118
            raise InputError(
                f"constraint '{constraint.name}': the totals have no '{key}' (names: {', '.join(names):.300})."
                f"{suggest(key, names)}"
            )
        values = table[key]
        return np.array(values.tolist() if hasattr(values, "tolist") else values, object, ndmin=1)

    def numbers(key: str) -> np.ndarray:
        for each in (values := column(key)):
            if not (isinstance(each, int | float | np.number | np.bool_) and math.isfinite(each)):
                raise InputError(f"'{key}' must be one finite number for each episode, found {each!r:.80}.")
        return values.astype(float)

    name, per, by = constraint.name, constraint.per, constraint.by
    pers = None if per is None else numbers(f"{name}.per" if callable(per) else per)
    return numbers(name), pers, None if by is None else column(by)


def _members(constraint: Constraint, groups: np.ndarray | None, count: int) -> dict[str, tuple[str, Any]]:
    """Return each group's name and its episodes, under a key that the spelling of another file leaves as it is."""
    if groups is None:
        return {"": (constraint.name, np.arange(count))} if count else {}
    members: dict[str, tuple[str, Any]] = {}
    for at, group in enumerate(groups.tolist()):
        name = "missing" if is_missing(group) else group_name(group)
        if (key := plain(name)) not in members:
            members[key] = constraint.in_group(name).name, []
        members[key][1].append(at)
    return members


def _write_points(folder: Path, points: list[tuple[int, Reading]]) -> None:
    """Append to one event file for each line, where a `SummaryWriter` would leave another at every start."""
    for line, charts in (("", ("evidence", "recent_mean")), ("budget", ("recent_mean",))):
        (folder / line).mkdir(exist_ok=True)
        with (folder / line / "events.out.tfevents.monitor").open("ab") as file:
            if not file.tell():
                RecordWriter(file).write(Event(file_version="brain.Event:2").SerializeToString())
            for episode, reading in points:
                event = Event(wall_time=time.time(), step=episode)
                for chart in charts:
                    if (value := getattr(reading, line or chart)) is not None:
                        event.summary.value.add(tag=f"{chart}/{reading.name}", simple_value=value)
                RecordWriter(file).write(event.SerializeToString())
