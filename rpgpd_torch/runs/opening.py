"""Opening a run: from nothing, from an earlier run, or at its own checkpoint."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from rpgpd_torch.config.files import load_config, require_run
from rpgpd_torch.config.schema import Config
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.data.logs import Logs
from rpgpd_torch.envs.copies import EnvSource
from rpgpd_torch.errors import InputError
from rpgpd_torch.runs.changes import require_same_code, require_same_run
from rpgpd_torch.runs.checkpoint import Checkpoint, read_checkpoint
from rpgpd_torch.runs.directory import RunDirectory
from rpgpd_torch.runs.earlier_run import EarlierRun
from rpgpd_torch.runs.fingerprint import Fingerprint, from_literals, recorded_horizon
from rpgpd_torch.runs.objects import (
    describe_logs,
    open_constraints,
    open_env,
    open_logs,
    own_code,
    same_logs,
    with_names_of,
    with_objects,
)
from rpgpd_torch.runs.recorder import Recorder
from rpgpd_torch.runs.run import Run
from rpgpd_torch.runs.take_over import take_over
from rpgpd_torch.sources.logs import LoggedProblem
from rpgpd_torch.sources.simulator import Problem, distinct

Opened = tuple[Run, Recorder | None]


def open_source(config: Config) -> EnvSource | Logs:
    return open_logs(config.logs) if config.logs else open_env(config)


def begin(
    env: EnvSource | Logs,
    constraints: Sequence[Constraint],
    config: Config,
    objects: Mapping[str, object],
    directory: RunDirectory | None,
    runs: int = 1,
) -> Opened:
    """Begin a run: from nothing, or from the earlier run that the config names."""
    if isinstance(env, Logs):
        if runs > 1:
            raise InputError("logs train one policy at a time, so runs must be 1.")
        return _opened(LoggedProblem(env, constraints, config), config, objects, directory)
    if config.start_from is None:
        return _opened(Problem(env, constraints, config), config, objects, directory, runs)
    if runs > 1:
        raise InputError("start_from continues one policy, so runs must be 1.")
    earlier = EarlierRun.open(Path(config.start_from), directory.path if directory else None)
    config = earlier.shaped_alike(config)
    problem = Problem(env, constraints, config, partial(earlier.horizon_for, config.horizon))
    return _opened(problem, config, objects, directory, earlier=earlier.fitted_to(problem))


def reopen(
    path: Path,
    config: Config,
    env: EnvSource | Logs | None = None,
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
    source, objects = open_source(config) if env is None else env, objects or {}
    budgets = distinct(open_constraints(config) if constraints is None else constraints)
    if isinstance(source, Logs) != bool(saved.logs):
        raise InputError(f"the run {path} learnt from {'logs' if saved.logs else 'an environment'}. Give it that.")
    config = with_objects(config, None if isinstance(env, Logs) else env, constraints, objects)
    if isinstance(env, Logs) and (env.arguments["source"] or checkpoint is None):
        config = config.model_copy(update={"logs": describe_logs(env)})
    require_same_run(saved, config, code_moved)
    if checkpoint is None:
        return begin(source, budgets, config, objects, directory)
    if isinstance(source, Logs):
        logged = same_logs(source, budgets, config, before, checkpoint.policy)
        return _opened(logged, with_names_of(saved, config), objects, directory, 1, checkpoint)
    problem = Problem(source, budgets, config, partial(recorded_horizon, config.horizon, before))
    run, recorder = _opened(problem, config, objects, directory, 1, checkpoint)
    assert recorder is not None
    if before is not None and problem.source is not None:
        problem.audit.earlier.append(before.origin)
        for name, value in from_literals(before.probed_with).items():
            problem.source.change(name, value)
    with problem.in_use(before.stages if before else problem.stages_to_check(0)):
        after = Fingerprint.of(problem)
    if not code_moved:
        require_same_code(saved, config, before, after)
        run.config = with_names_of(saved, run.config)
    recorder.fingerprint = after
    for name, value in from_literals(before.attributes if before else {}).items():
        recorder.set_attr(name, value)
    if code_moved:
        with directory.held():
            after.with_attributes(problem).write(path)
            recorder.write_config(run.config)
    return run, recorder


def _opened(
    problem: Problem,
    config: Config,
    objects: Mapping[str, object],
    directory: RunDirectory | None,
    runs: int = 1,
    checkpoint: Checkpoint | None = None,
    earlier: EarlierRun | None = None,
) -> Opened:
    """`objects` are the user's, by config key. The others are imported by the names in the `config`."""
    stored = earlier.checkpoint if earlier else checkpoint
    own = own_code(problem, config, objects, stored.policy if stored else None)
    run = Run(problem, config, runs, own, stored.policy["encoder"] if stored else None)
    if earlier:
        take_over(run, earlier, config)
    return run, None if directory is None else Recorder(directory, run, checkpoint)
