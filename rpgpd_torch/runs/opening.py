"""Opening a run: from nothing, from an earlier run, or at its own checkpoint."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from rpgpd_torch.config.files import load_config, require_run
from rpgpd_torch.config.schema import Config
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.errors import InputError
from rpgpd_torch.runs.changes import require_same_code, require_same_run
from rpgpd_torch.runs.checkpoint import Checkpoint, read_checkpoint
from rpgpd_torch.runs.directory import RunDirectory
from rpgpd_torch.runs.earlier_run import EarlierRun
from rpgpd_torch.runs.objects import open_constraints, open_given, own_code, source_type, with_names_of, with_objects
from rpgpd_torch.runs.recorder import Recorder
from rpgpd_torch.runs.run import Run
from rpgpd_torch.runs.take_over import take_over
from rpgpd_torch.sources.fingerprint import Fingerprint, from_literals
from rpgpd_torch.sources.simulator import Problem
from rpgpd_torch.sources.source import Source, distinct

Opened = tuple[Run, Recorder | None]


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
        config = earlier.shaped_alike(config)
        problem = Problem(given, constraints, config, partial(earlier.horizon_for, config.horizon))
        earlier = earlier.fitted_to(problem)
        run = open_run(problem, config, objects, earlier.checkpoint)
        take_over(run, earlier, config)
    return run, None if directory is None else Recorder(directory, run)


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
        raise InputError(f"the run {path} learnt from {'an environment' if saved.env else 'logs'}. Give it that.")
    config = with_objects(config, env, constraints, objects)
    require_same_run(saved, config, code_moved)
    if checkpoint is None:
        return begin(given, budgets, config, objects, directory)
    kind.require_supported(config, 1)
    source = kind.reopened(given, budgets, config, before, checkpoint.policy)
    run = open_run(source, config, objects, checkpoint)
    recorder = Recorder(directory, run, checkpoint)
    recorder.fingerprint = after = source.fingerprint_like(before)
    if not code_moved:
        require_same_code(saved, config, before, after)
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
