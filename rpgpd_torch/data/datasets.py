"""Sources that name their own columns: a policy's recording, and Minari's and DSRL's data sets in its form."""

import itertools
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space, spaces

from rpgpd_torch.data import table
from rpgpd_torch.data.logs import Names
from rpgpd_torch.errors import InputError, require_extra, require_version
from rpgpd_torch.files import TEXT_MARK
from rpgpd_torch.policy.episode import FORMAT, FORMAT_COLUMN, LAYOUT_COLUMN, MOST_COLUMNS, columns_of, is_of, layout_of
from rpgpd_torch.spaces.leaves import leaves_of

HDF5_SUFFIXES = ".hdf5", ".h5"
MINARI_ID = re.compile(r"[-\w/]+-v\d+")
DSRL_KEYS = "observations", "actions", "rewards", "costs", "terminals", "timeouts"
NEEDS_NAMES = "read_logs needs the names of the observation, action and reward columns"


class DataSet(NamedTuple):
    """A table, its spaces of observations and actions if the format has them, and a path that opens it again."""

    table: table.Table
    spaces: tuple[Space, Space] | None
    source: str | None


def open_data_set(source: Any) -> DataSet | None:
    """Return None if the `source` is of neither format."""
    if type(source).__name__ == "MinariDataset":
        return _of_minari(source)
    if not isinstance(source, str | os.PathLike):
        return None
    path = Path(source)
    if path.suffix.lower() in HDF5_SUFFIXES:
        return _of_dsrl(path)
    folder = next((each for each in (path / "data", path) if (each / "metadata.json").is_file()), None)
    if folder is None and (path.exists() or not MINARI_ID.fullmatch(str(source))):
        return None
    minari = require_extra("minari", "minari")
    try:
        return _of_minari(minari.MinariDataset(folder) if folder else minari.load_dataset(str(source)))
    except FileNotFoundError:
        raise InputError(f"{source} is no file, and no local Minari data set. Try: minari download {source}") from None
    except InputError:
        raise
    except (ValueError, KeyError, OSError) as error:
        raise InputError(f"Minari cannot read {source}: {error}") from error


def open_recording(source: Any) -> table.Table:
    with suppress(table.NoColumnError):
        if FORMAT_COLUMN in (found := table.open_table(source, [FORMAT_COLUMN])):
            return unmarked(found)
    raise InputError(f"{NEEDS_NAMES}, unless a policy recorded them.")


def unmarked(found: table.Table) -> table.Table:
    """Take the marks off the text of a table's recorded rows. Others, which a user has added, have no format."""
    if FORMAT_COLUMN not in found:
        return found
    formats = np.nan_to_num(found[FORMAT_COLUMN].quantities)
    require_version(found.name, int(formats.max()), FORMAT)
    if not found.separator:
        return found
    frame, are_marked = found.frame.copy(), formats > 1  # Format 1 does not mark its text.
    for at in range(frame.shape[1]):
        cells = frame.iloc[:, at]
        if (marked := are_marked & cells.str.startswith(TEXT_MARK, na=False)).any():
            frame.isetitem(at, cells.mask(marked, cells.str[1:]).mask(cells == "").astype("category"))
    header = [each.removeprefix(TEXT_MARK) if are_marked[0] else each for each in found.header]
    return table.Table(found.name, header, frame, found.separator)


def recorded_names(found: table.Table, given: Names) -> Names:
    """Return the names of a recording's columns, where the user has not `given` one."""
    if LAYOUT_COLUMN not in found:
        return given._replace(
            observation=[each for each in found.header if is_of("observation", each)],
            action=[each for each in found.header if is_of("action", each)],
            reward="reward",
            episode="episode",
            step="step",
            probability="probability" if given.probability is None and "probability" in found else given.probability,
            terminated=given.terminated or "terminated",
        )
    # A policy that was learnt from a table records under that table's names.
    layouts, header = found[LAYOUT_COLUMN].texts, found.header[found.position(LAYOUT_COLUMN) + 1 :]
    with suppress(ValueError):
        ends = 2 + np.cumsum([0, *map(int, layouts[0].split()[:3])])
        (episode, step), (reward, terminated) = header[:2], header[ends[-1] :][:2]
        observation, action, probabilities = (header[start:end] for start, end in itertools.pairwise(ends))
        if set(layouts) == {layout_of(observation, action, probabilities, episode, step, reward, terminated)}:
            probability = next(iter(probabilities), None) if given.probability is None else given.probability
            ending = given.terminated or terminated
            return Names(observation, action, reward, episode, step, probability, ending, given.unit, given.time)
    raise InputError(f"{found.name} is not as one policy recorded it, so {NEEDS_NAMES}.")


def _of_minari(data: Any) -> DataSet:
    """An episode has one more observation than steps. So has its `info`, if the reset's was kept."""
    name, both = data.spec.dataset_id, (data.observation_space, data.action_space)
    if any(leaf.is_text for space in both for leaf in leaves_of(space)):
        raise InputError(f"{name} holds text, which logs cannot. Give its categories as the columns of a DataFrame.")
    _require_small(name, data.total_steps, sum(leaf.width for space in both for leaf in leaves_of(space)))
    episodes = []
    for episode in data.iterate_episodes():
        steps = len(episode)
        columns = {key: each[-steps:] for key, each in _infos(episode.infos or {}) if len(each) - steps in (0, 1)}
        columns |= _entries("observation", both[0], episode.observations, steps)
        columns |= _entries("action", both[1], episode.actions, steps)
        outcomes = {"reward": episode.rewards, "terminated": episode.terminations}
        episodes.append(columns | outcomes | {"episode": np.full(steps, episode.id), "step": np.arange(steps)})
    if not episodes:
        raise InputError(f"{name} has no episodes.")
    shared = [key for key in episodes[0] if all(key in each for each in episodes)]
    joined = {key: np.concatenate([each[key] for each in episodes]) for key in shared}
    is_whole = data.total_episodes == data.storage.total_episodes
    return DataSet(_table(name, joined), both, str(Path(data.spec.data_path).resolve()) if is_whole else None)


def _infos(infos: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Yield those that are one number a step."""
    for key, each in infos.items():
        if isinstance(each, Mapping):
            yield from _infos(each, f"{prefix}{key}.")
        elif np.ndim(each) and np.size(each) == len(each) and np.asarray(each).dtype.kind in "iufb":
            yield f"{prefix}{key}", np.ravel(each)


def _of_dsrl(path: Path) -> DataSet:
    """The steps lie end to end, and an episode stops at a terminal or a timeout."""
    h5py = require_extra("h5py", "dsrl")
    try:
        with h5py.File(path, "r") as file:
            if missing := [key for key in DSRL_KEYS if not getattr(file.get(key), "shape", None)]:
                raise InputError(
                    f"{path} is not a DSRL file: it lacks {', '.join(missing)}. For Minari, give the data set's folder."
                )
            sizes = {key: len(file[key]) for key in DSRL_KEYS}
            if len(set(sizes.values())) > 1 or not sizes["rewards"]:
                raise InputError(f"{path} must have an entry for each step under each key, but has {sizes}.")
            width = sum(file[key].size for key in DSRL_KEYS[:2]) // sizes["rewards"]
            _require_small(str(path), sizes["rewards"], width)
            seen, done, rewards, costs, terminals, timeouts = (file[key][:] for key in DSRL_KEYS)
    except OSError as error:
        raise InputError(f"cannot read {path} as HDF5: {error}") from error
    if any(each.size != len(each) for each in (rewards, costs, terminals, timeouts)):
        raise InputError(f"{path} must have one reward, cost, terminal and timeout for each step.")
    stops = (terminals.ravel() != 0) | (timeouts.ravel() != 0)
    episodes = stops.cumsum() - stops
    columns = {"episode": episodes, "step": np.arange(len(stops)) - np.searchsorted(episodes, episodes)}
    for role, values in (("observation", seen), ("action", done)):
        columns |= _entries(role, spaces.Box(0, 1, values.shape[1:]), values, len(stops))
    outcomes = {"reward": rewards, "cost": costs, "costs": costs, "terminated": terminals != 0}
    columns |= {key: each.ravel() for key, each in outcomes.items()}
    return DataSet(_table(str(path), columns), None, str(path.resolve()))


def _entries(role: str, space: Space, values: Any, steps: int) -> dict[str, np.ndarray]:
    leaves = list(leaves_of(space))
    arrays = (np.asarray(leaf.pick(values))[:steps].reshape(steps, leaf.width) for leaf in leaves)
    return dict(zip(columns_of(role, leaves), (column for each in arrays for column in each.T), strict=True))


def _require_small(name: str, steps: int, width: int) -> None:
    if steps > table.MOST_ROWS or width > MOST_COLUMNS or 4 * steps * width > table.MOST_BYTES:
        raise InputError(
            f"{name} has {steps:,} steps of {width:,} numbers. The limits are {table.MOST_ROWS:,} steps, "
            f"{MOST_COLUMNS:,} numbers in each and {table.MOST_BYTES // 4:,} in all. Sample episodes."
        )


def _table(name: str, columns: dict[str, np.ndarray]) -> table.Table:
    return table.Table(name, list(columns), require_extra("pandas", "logs").DataFrame(columns), None)
