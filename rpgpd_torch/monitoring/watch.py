"""`rpgpd watch`: the episodes of a growing table that a monitor has not yet counted."""

import base64
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from rpgpd_torch.config.constraints import SIGNALS, open_constraints
from rpgpd_torch.config.references import UNNAMED
from rpgpd_torch.config.schema import Config
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.data import split
from rpgpd_torch.data.logs import Logs, Part
from rpgpd_torch.data.reading import read_logs
from rpgpd_torch.data.signals import signals_of
from rpgpd_torch.data.table import NoColumnError, NoRowsError, Table, open_table
from rpgpd_torch.errors import InputError
from rpgpd_torch.monitoring.monitor import Monitor, State, Status, Totals
from rpgpd_torch.policy.episode import FORMAT_COLUMN

# The arguments of `read_logs` that a monitor needs. It weighs nothing, so a deployment need not log probabilities.
NAMES = {"observation", "action", "reward", "episode", "step", "terminated", "time"}
# A recording has these whatever the logs call them, and may have no time.
OWN_NAMES = "episode", "step", "terminated", "time"
PLAIN_TEXT = ".csv", ".tsv", ".txt"


def watch_file(
    config: Config, path: Path, out: Path, time_column: str | None, false_alarm_every: int, reset: bool
) -> tuple[Status, int, int]:
    """Return the status, and how many episodes were new and how many unfinished."""
    for each in config.constraints:
        for key in (key for key in SIGNALS if getattr(each, key) == UNNAMED):
            raise InputError(
                f"constraint '{each.name}': its {key} was a Python object without an importable name, such as a "
                f"lambda. Add constraints.{each.name}.{key}=COLUMN to the command, or =module:function."
            )
    if config.logs and isinstance(config.logs.unit, str):
        warnings.warn(f"episodes of one '{config.logs.unit}' are alike, so false alarms may come sooner.", stacklevel=1)
    constraints = open_constraints(config)
    monitor = Monitor(constraints, false_alarm_every=false_alarm_every, out=out)
    with monitor._opened(reset) as state:
        try:
            logs, unfinished = _read(config, path, time_column)
        except NoRowsError:
            return monitor._status(), 0, 0
        part = logs.episodes.up_to(config.horizon or logs.longest)
        are_whole = _are_whole(logs, part, config.horizon)
        new = _uncounted(logs, part.take(are_whole), state)
        if len(new):
            monitor._add([_totals(logs, new, each) for each in constraints], lambda at: _when(logs, new.first_rows[at]))
        return monitor._status(), len(new), unfinished + int((~are_whole).sum())


def _read(config: Config, path: Path, time_column: str | None) -> tuple[Logs, int]:
    """Return the logs without the episodes that have a half-written row, and how many those are."""
    size = path.stat().st_size
    table, names = _open(config, path)
    is_cut = np.zeros(len(table.frame), bool)
    if path.suffix.lower() in PLAIN_TEXT:
        with path.open("rb") as file:
            file.seek(max(size - 2, 0))
            ending = file.read()
        # It has grown while it was read, or its last line has no end. In UTF-16 that end has two bytes.
        is_cut[-1] = len(ending) > 2 or not ending.rstrip(b"\0").endswith(b"\n")
    if FORMAT_COLUMN in table:
        # A writer that was killed leaves a short row, after which the next goes on.
        is_cut |= table.frame.iloc[:, -1].fillna("").eq("").to_numpy()
    episode = names.get("episode", _own(table, "episode") if FORMAT_COLUMN in table else None)
    episodes = table[episode].codes if episode else np.arange(len(is_cut))
    whole = Table(table.name, table.header, table.frame[~np.isin(episodes, episodes[is_cut])], table.separator)
    if time_column:
        names["time"] = time_column
    return read_logs(whole, **names), len(set(episodes[is_cut]))


def _open(config: Config, path: Path) -> tuple[Table, dict[str, Any]]:
    """Return the table, with the arguments of `read_logs` if it has the columns of the run's logs."""
    fault = f"{path} is no recording: it has no column '{FORMAT_COLUMN}'. Write one with policy.episode(record=True)."
    if (logs := config.logs) and logs.reward:
        names = logs.model_dump(include=NAMES, exclude_none=True)
        try:
            table = open_table(path, np.hstack([names["observation"], names["action"], logs.reward]).tolist())
            if FORMAT_COLUMN in table:
                names |= {key: _own(table, key) for key in OWN_NAMES if names.get(key) not in table}
            return table, names | {"types": {key: each for key, each in (logs.types or {}).items() if key in table}}
        except NoColumnError as error:
            fault = f"{error} It needs the columns of the run's logs, unless it is a recording."
    try:
        return open_table(path, [FORMAT_COLUMN]), {}
    except NoColumnError:
        raise InputError(fault) from None


def _own(table: Table, role: str) -> str | None:
    """Return a recording's own column for it."""
    return next((each for each in (f"rpgpd_{role}", role) if each in table and role != "time"), None)


def _are_whole(logs: Logs, part: Part, horizon: int | None) -> np.ndarray:
    """A recording holds episodes that broke off. So there, as where no column says, only the last may be going on."""
    names, is_last = logs.names, part.totals(part.rows == len(logs.table.frame) - 1) > 0
    has_ended = part.terminated if isinstance(names.terminated, str) or not names.episode else False
    if FORMAT_COLUMN in logs.table or not isinstance(names.terminated, str):
        has_ended = has_ended | ~is_last
    return has_ended | (part.lengths == horizon)


def _uncounted(logs: Logs, part: Part, state: State) -> Part:
    """Return the episodes that the `state` lacks, in the order that they happened, and add them to it."""
    names, table, part = logs.names, logs.table, part.take(part.first_rows.argsort())
    if FORMAT_COLUMN in table:
        columns = [names.episode]
    elif names.episode:  # Each file may number its episodes from 0.
        columns = [names.episode, names.time, *names.observation, *names.action]
    else:
        columns = [each.name for each in table.others([])]
    state.key_columns = state.key_columns or [each for each in columns if each]
    hashes = part.totals(split.mixed(split.row_hashes(map(table.__getitem__, state.key_columns))[part.rows]))
    keys, counted = split.numbered(hashes), np.frombuffer(base64.b64decode(state.keys), "<u8")
    is_new = ~np.isin(keys, counted)
    # One row may be missing only because it is now the last, and its line has no end.
    if len(np.unique(hashes)) < len(keys) and (~is_new).sum() < len(counted) - 1:
        raise InputError(
            f"{table.name} lacks rows that were counted earlier, and has some that are equal in every column, so new "
            "rows cannot be told from old. Keep all the rows in one file, or add a column of identifiers and start "
            "again with another --out."
        )
    state.keys = base64.b64encode(np.r_[counted, keys[is_new]].astype("<u8").tobytes()).decode()
    rows = part.first_rows
    if names.time:
        order = np.lexsort([keys, table[names.time].quantities[rows]])
    else:
        # The file may have been sorted by outcome, and a run of bad episodes would look like a change.
        is_sorted_anew = rows[is_new].min(initial=len(table.frame)) < rows[~is_new].max(initial=-1)
        order = (keys if is_sorted_anew else rows).argsort()
    return part.take(order[is_new[order]])


def _totals(logs: Logs, part: Part, constraint: Constraint) -> Totals:
    def totals(signal: Any) -> np.ndarray:
        plain = Constraint(constraint.name, at_most=0, signal=signal, batched=constraint.batched)
        return part.totals(signals_of(logs, part, [plain])[:, 1])

    groups = None
    if by := constraint.by:
        is_observed = by not in logs.table and f"observation.{by}" in logs.table
        groups = logs.table[f"observation.{by}" if is_observed else by].values[part.first_rows]
    return totals(constraint.signal), None if constraint.per is None else totals(constraint.per), groups


def _when(logs: Logs, row: int) -> str:
    if logs.names.time:
        return str(logs.table[logs.names.time].series.iloc[row])
    return f"{logs.table.row(row)}, read on {time.strftime('%Y-%m-%d')}"
