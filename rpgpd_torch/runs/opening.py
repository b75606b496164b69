"""Opening a run, new or stored, and the live objects that its config names: a source, modules and controllers."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from rpgpd_torch.algorithms.build import OwnCode
from rpgpd_torch.arrays import on_host
from rpgpd_torch.config import references
from rpgpd_torch.config.constraints import SIGNALS, open_constraints
from rpgpd_torch.config.files import load_config, require_run
from rpgpd_torch.config.references import UNNAMED
from rpgpd_torch.config.schema import OBJECTS, Config, ConstraintConfig, RowsConfig, Settings
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.data.logs import Logs
from rpgpd_torch.data.reading import read_logs
from rpgpd_torch.data.rows import RowSet, read_rows
from rpgpd_torch.data.split import with_ancestor
from rpgpd_torch.envs.copies import EnvSource
from rpgpd_torch.envs.wrappers import Registered
from rpgpd_torch.errors import InputError
from rpgpd_torch.models.items import digest
from rpgpd_torch.policy.file import load_policy
from rpgpd_torch.policy.policy import Policy
from rpgpd_torch.runs.changes import require_same_code, require_same_run
from rpgpd_torch.runs.checkpoint import Checkpoint, read_checkpoint
from rpgpd_torch.runs.directory import RunDirectory
from rpgpd_torch.runs.earlier_run import EarlierRun
from rpgpd_torch.runs.from_logs import imitate
from rpgpd_torch.runs.recorder import Recorder
from rpgpd_torch.runs.run import Run
from rpgpd_torch.runs.take_over import take_over
from rpgpd_torch.sources.fingerprint import Fingerprint, from_literals
from rpgpd_torch.sources.logs import LoggedSource
from rpgpd_torch.sources.rows import RowSource
from rpgpd_torch.sources.simulator import Simulator
from rpgpd_torch.sources.source import Source, Stored, distinct
from rpgpd_torch.spaces.columns import Labels, plain

Given = EnvSource | Logs | RowSet
"""What a user gives as `env`."""
Opened = tuple[Run, Recorder | None]

# The most actions that an error lists.
MOST_SHOWN = 8


def begin(
    given: Any,
    constraints: Sequence[Constraint],
    config: Config,
    objects: Mapping[str, object],
    directory: RunDirectory | None,
    runs: int = 1,
) -> Opened:
    """Begin a run: from nothing, or from the earlier run that the config names.

    Args:
        given: The user's `env`.
        objects: The user's, by config key. The others are imported by the names in the `config`.
    """
    kind = source_type(given)
    kind.require_supported(config, runs)
    if config.start_from is None:
        run = open_run(kind(given, constraints, config), config, objects, runs=runs)
    else:
        if runs > 1:
            raise InputError("start_from continues one policy, so runs must be 1.")
        earlier = EarlierRun.open(Path(config.start_from), directory.path if directory else None)
        run = (_on_logs if kind is LoggedSource else _on_simulator)(earlier, given, constraints, config, objects)
    return run, None if directory is None else Recorder(directory, run)


def _on_simulator(
    earlier: EarlierRun, given: Any, constraints: Sequence[Constraint], config: Config, objects: Mapping[str, object]
) -> Run:
    if earlier.chose_once:  # Its weights fit no other learner, so a new network imitates it.
        config = config.model_copy(
            update={"features": config.features or "mlp", "start_from": str(earlier.path.resolve())}
        )
    else:
        config = earlier.shaped_alike(config)
    problem = Simulator(given, constraints, config, partial(earlier.horizon_for, config.horizon))
    problem.budget_groups(earlier.fingerprint.seen_groups if earlier.fingerprint else {})
    if earlier.chose_once:
        imitate(run := open_run(problem, config, objects), earlier.path)
        return run
    earlier = earlier.fitted_to(problem)
    take_over(run := open_run(problem, config, objects, earlier.checkpoint), earlier, config)
    return run


def _on_logs(
    earlier: EarlierRun, given: Any, constraints: Sequence[Constraint], config: Config, objects: Mapping[str, object]
) -> Run:
    config = earlier.shaped_alike(config) if earlier.config.logs else config
    (source := LoggedSource(given, constraints, config)).prepare_learning()
    stored = earlier.checkpoint if earlier.goes_on_in(source) else None
    own = own_code(source, config, objects, stored.policy if stored else None)
    run = Run(source, config, 1, own, stored.policy["encoder"] if stored else None)
    if stored and source.origin:
        source.origin = with_ancestor(source.origin, stored.policy["origin"], given)
        take_over(run, earlier, config)
    return run


def reopen(
    path: Path,
    config: Config,
    env: Any = None,
    constraints: Sequence[Constraint] | None = None,
    objects: Mapping[str, object] | None = None,
    code_moved: bool = False,
) -> Opened:
    """Open a run at its checkpoint. `config` is its own, with any overrides; the others replace what it names.

    Args:
        code_moved: The user's word that the run's code does the same as before.
    """
    directory, saved = RunDirectory(path, existing=True), load_config(require_run(path))
    with directory.held():
        checkpoint, before = read_checkpoint(path), Fingerprint.read(path)
    given, objects = open_given(config) if env is None else env, objects or {}
    kind, budgets = source_type(given), distinct(open_constraints(config) if constraints is None else constraints)
    if getattr(saved, kind.key) is None:
        raise InputError(
            f"the run {path} learnt from {'an environment' if saved.env else saved.source_key}. Give it that."
        )
    config = with_objects(config, env, constraints, objects)
    require_same_run(saved, config, code_moved)
    if checkpoint is None:
        return begin(given, budgets, config, objects, directory)
    kind.require_supported(config, 1)
    source = kind.reopened(given, budgets, config, Stored(before, checkpoint.policy))
    run = open_run(source, config, objects, checkpoint)
    recorder = Recorder(directory, run, checkpoint)
    recorder.fingerprint = after = source.fingerprint_like(before)
    if not code_moved:
        require_same_code(saved, config, before, after, [each.name for each in source.lowering.columns])
        run.config = with_names_of(saved, run.config)
    for name, value in from_literals(before.attributes if before else {}).items():
        recorder.set_attr(name, value)
    if code_moved:
        with directory.held():
            after.with_attributes(source).write(path)
            recorder.write_config(run.config)
    return run, recorder


def open_run(
    source: Source, config: Config, objects: Mapping[str, object], stored: Checkpoint | None = None, runs: int = 1
) -> Run:
    """Build a run that has learnt nothing. It has the shape of the `stored` one, whose weights it will be given."""
    source.prepare_learning()
    own = own_code(source, config, objects, stored.policy if stored else None)
    return Run(source, config, runs, own, stored.policy["encoder"] if stored else None)


def source_type(given: Given) -> type[Source]:
    """Return the kind of source for what a user gives as `env`. Nothing else tells them apart."""
    if isinstance(given, RowSet):
        return RowSource
    return LoggedSource if isinstance(given, Logs) else Simulator


def open_given(config: Config) -> Given:
    """Return what the config names, as a user would give it in Python."""
    if config.rows:
        return _open_rows(config.rows, config.import_paths)
    if config.logs is None:
        return open_env(config)
    if config.logs.source == UNNAMED:
        raise InputError("the logs were a table in memory. Read them again, and call RPGPD.resume(run, logs).")
    return read_logs(**config.logs.model_dump())


def _open_rows(named: RowsConfig, paths: Sequence[str]) -> RowSet:
    source: Any = named.source
    if source == UNNAMED:
        raise InputError("the rows were a table in memory. Read them again, and call RPGPD.resume(run, rows).")
    if references.is_reference(source) and not Path(source).exists():
        source = references.resolve(source, "rows.source", paths)()
    reward = references.resolve(named.reward, "rows.reward", paths)
    rows = read_rows(source, reward=reward, **named.model_dump(exclude={"source", "reward"}))
    rows.arguments["source"] = named.source
    return rows


def open_problem(config: Config) -> tuple[EnvSource, list[Constraint]]:
    """Import the environment and the constraints that the config names."""
    return open_env(config), open_constraints(config)


def open_env(config: Config) -> EnvSource:
    if config.env is None:
        raise InputError(f"this needs an environment to play, but the config has {config.source_key}.")
    if config.env.id is not None:
        if ":" in config.env.id:
            references.search(config.import_paths)
        return Registered(config.env.id, config.env.kwargs)
    factory = references.resolve(str(config.env.factory), "env.factory", config.import_paths)
    return partial(_call_factory, factory, config.env.kwargs)


def _call_factory(factory: Any, kwargs: dict[str, Any]) -> Any:
    try:
        return factory(**kwargs)
    except TypeError as error:
        raise InputError(f"env.factory cannot be called with env.kwargs {kwargs}: {error}") from error


def describe(given: Any, constraints: Sequence[Constraint], settings: Settings, others: Sequence[object]) -> Config:
    """Return the config of a run started from Python, naming its functions where they have names."""
    return Config.model_validate(settings.model_dump() | _named(given, constraints, others))


def with_objects(
    config: Config, given: Any, constraints: Sequence[Constraint] | None, objects: Mapping[str, object]
) -> Config:
    """Return the config with the names of the objects that stand in for what it names. `objects` are by key."""
    named = _named(given, constraints, list(objects.values()))
    named["import_paths"] = list(dict.fromkeys([*named["import_paths"], *config.import_paths]))
    return config.model_copy(update=named | {key: references.name_of(each) for key, each in objects.items()})


def _named(given: Any, constraints: Sequence[Constraint] | None, others: Sequence[object]) -> dict[str, Any]:
    """Return a config's entries for those of a source and constraints that are not None."""
    signals = [getattr(each, key) for each in constraints or () for key in SIGNALS]
    named: dict[str, Any] = {
        "import_paths": references.folders_of([given, getattr(given, "reward", None), *signals, *others])
    }
    if given is not None:
        kind = source_type(given)
        named[kind.key] = kind.describe(given)
    if constraints is not None:
        named["constraints"] = list(map(_named_constraint, constraints))
    return named


def _named_constraint(constraint: Constraint) -> ConstraintConfig:
    values = vars(constraint)
    names = {key: values[key] and references.name_of(values[key]) for key in SIGNALS}
    return ConstraintConfig.model_validate(values | names)


def with_names_of(saved: Config, config: Config) -> Config:
    """Give a source and signals that have no names the `saved` ones, which were found to do the same."""
    constraints = []
    for old, new in zip(saved.constraints, config.constraints, strict=True):
        names = {key: getattr(old, key) for key in SIGNALS if getattr(new, key) == UNNAMED}
        constraints.append(new.model_copy(update=names | {"batched": old.batched} if names else {}))
    env = saved.env if config.env_name == UNNAMED else config.env
    logs = saved.logs if config.logs and config.logs.source == UNNAMED else config.logs
    rows = saved.rows if config.rows and UNNAMED in (config.rows.source, config.rows.reward) else config.rows
    return config.model_copy(update={"env": env, "logs": logs, "rows": rows, "constraints": constraints})


def own_code(source: Source, config: Config, objects: Mapping[str, object], stored: dict[str, Any] | None) -> OwnCode:
    """`stored` describes the policy whose weights the run will be given, if any."""
    found: dict[str, Any] = {}
    for key in OBJECTS:
        named = objects[key] if key in objects else references.follow(getattr(config, key), key, config.import_paths)
        if callable(named):
            found[key] = named
    for key in ("function_class", "action_map"):
        if getattr(config, key) and key not in found:
            raise InputError(f"{key}: should look like 'my_module:my_function', found {getattr(config, key)!r}.")
    baseline = open_controller(objects.get("baseline", config.baseline), "baseline", config.import_paths)
    items: Any = source.observations.queue
    stored_items = (stored or {}).get("items")
    if items is None and config.action_features is not None:
        given = objects.get("action_features", config.action_features)
        items = _catalogue(given, config, source, stored_items)
    return OwnCode(**found, baseline=baseline, action_features=items, stored_items=stored_items)


def _catalogue(given: Any, config: Config, source: Source, stored: dict[str, Any] | None) -> np.ndarray:
    """A checkpoint holds the catalogue with the weights, so an array that has no name need not be passed again."""
    if isinstance(given, str):
        if stored and given == UNNAMED:
            return np.zeros(stored["shape"], np.float32)
        given = references.imported(given, "action_features", config.import_paths)
    if isinstance(given, torch.nn.Module):
        raise InputError("action_features is an array or a key. A module that maps those features goes in action_map.")
    given, actions = given() if callable(given) else given, source.actions
    count, values = actions.options, actions.values(np.arange(actions.options))
    # A simulator's actions are numbered, so there a DataFrame is an array.
    if isinstance(given, Mapping) or (hasattr(given, "iloc") and isinstance(actions.space, Labels)):
        given = _in_order(given, values, source.action_columns)
    try:
        table = np.array(on_host(given), np.float32)
    except (TypeError, ValueError) as error:
        raise InputError(f"action_features must be an array of numbers, [action, feature]: {error}") from error
    if table.ndim not in (1, 2) or len(table) != count or not table.size:
        raise InputError(
            f"action_features must have the shape ({count}, features), found {table.shape}. Its rows are those of the "
            f"actions in sorted order: {_listed(values)}. Or give a mapping from each action to its features."
        )
    table = table.reshape(count, -1)
    for row in np.flatnonzero(~np.isfinite(table).all(1))[:1]:
        raise InputError(f"action_features: row {row} holds NaN or an infinite value, for the action {values[row]!r}.")
    if stored and stored["digest"] != digest(torch.from_numpy(table)):
        raise InputError("action_features are not the ones that the stored policy was trained on. Leave them unset.")
    return table


def _in_order(given: Any, actions: list[Any], columns: Sequence[str]) -> list[Any]:
    """Return the features of these `actions`, from a mapping or a DataFrame. It may describe others too.

    A DataFrame names them in its index, or in a column that is called as one of the `columns` of the logs.
    """
    if isinstance(given, Mapping):
        keys, rows = list(given), list(given.values())
    else:
        named = [each for each in getattr(given, "columns", ()) if plain(each) in map(plain, columns)]
        given = given.set_index(named[0]) if named else given
        keys, rows = given.index.tolist(), list(given.to_numpy())
    wanted, found = Labels(actions), dict[int, Any]()
    for key, row in zip(keys, rows, strict=True):
        if (position := wanted.find(key)) >= 0 and position in found:
            raise InputError(f"action_features describes the action {actions[position]!r} twice. Keep one.")
        found[position] = row
    if missing := [each for position, each in enumerate(actions) if position not in found]:
        raise InputError(
            f"action_features has nothing for the actions {_listed(missing)}. It describes {_listed(keys)}. The "
            "actions go in a mapping's keys, or in a DataFrame's index."
        )
    return [found[position] for position in range(len(actions))]


def _listed(values: list[Any]) -> str:
    shown = ", ".join(map(repr, values[:MOST_SHOWN]))
    return shown if len(values) <= MOST_SHOWN else f"{shown} and {len(values) - MOST_SHOWN:,} more"


def open_policy(directory: Path, config: Config) -> Policy:
    """Import the modules that the run's config names. This is only for a command on the run itself."""
    features = references.follow(config.features, "features", config.import_paths)
    action_map = references.follow(config.action_map, "action_map", config.import_paths)
    return load_policy(directory, features if callable(features) else None, action_map=action_map)


def open_controller(given: Any, role: str, import_paths: Sequence[str] = ()) -> Any:
    """Return what a name stands for. Any other object is returned as it is, but a policy's `act` as the policy."""
    if not isinstance(given, str | os.PathLike):
        owner = getattr(given, "__self__", None)
        return owner if isinstance(owner, Policy) and given == owner.act else given
    if Path(given).exists():
        return _stored_policy(given, role)
    if references.is_reference(given):
        return open_controller(references.imported(str(given), role, import_paths), role)
    raise InputError(f"the {role} '{given}' is not a run directory, a policy file or a name like module:function.")


def _stored_policy(path: str | os.PathLike[str], role: str) -> Policy:
    """A run may have come from anyone, so its config is not read."""
    try:
        return load_policy(path)
    except InputError as error:
        if "your own module" not in str(error):
            raise
        raise InputError(
            f"the {role} '{path}' needs a module, and nothing that a run names is imported for a {role}. Give what "
            f"load_policy returns instead, or on the command line its module:name. For load_policy, {error}"
        ) from None
