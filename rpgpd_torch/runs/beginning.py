"""Beginning a run: from nothing, or from the earlier one that `start_from` names.

That one is only read. It may have come from anyone, so no name of code passes from its config to the new run's.
"""

import operator
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from rpgpd_torch.config import references
from rpgpd_torch.config.files import CONFIG_FILE, load_config
from rpgpd_torch.config.schema import Config, ConstraintConfig
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.data.split import with_ancestor
from rpgpd_torch.envs.wrappers import Horizon, horizon_of
from rpgpd_torch.errors import InputError
from rpgpd_torch.runs.changes import renamed
from rpgpd_torch.runs.checkpoint import read_checkpoint
from rpgpd_torch.runs.directory import RunDirectory
from rpgpd_torch.runs.from_logs import imitate, restated
from rpgpd_torch.runs.opening import Objects, source_type
from rpgpd_torch.runs.recorder import Recorder
from rpgpd_torch.runs.restoring import Positions, take_over
from rpgpd_torch.runs.run import Run
from rpgpd_torch.sources.fingerprint import Fingerprint
from rpgpd_torch.sources.logs import LoggedSource
from rpgpd_torch.sources.simulator import Simulator
from rpgpd_torch.sources.source import Source
from rpgpd_torch.spaces.description import describe_space, is_laid_out_alike, rebuild_space

# The keys that decide which weights there are. A new run takes them over, and cannot change them.
SHAPING = (
    *("action_grid", "action_range", "stationary", "method", "features", "pretrained", "image_size", "trained_layers"),
    *("unfreeze_after", "share_features", "width", "actor_width", "critic", "foresight"),
    *("history", "action_features", "action_map", "max_tokens", "lora"),
)
# Those of them that may name an object. The new run may pass it under another name.
NAMED = "features", "action_features", "action_map"


def begin(
    given: Any,
    constraints: Sequence[Constraint],
    config: Config,
    objects: Objects,
    directory: RunDirectory | None,
    runs: int = 1,
) -> tuple[Run, Recorder | None]:
    """Return a new run on what the user has `given` as `env`, and what will write it."""
    kind = source_type(given)
    kind.require_supported(config, runs)
    if config.start_from is None:
        source = kind(given, constraints, config)
        source.prepare_learning()
        run = Run(source, config, objects, runs=runs)
    elif runs > 1:
        raise InputError("start_from continues one policy, so runs must be 1.")
    else:
        earlier = EarlierRun(Path(config.start_from), directory.path if directory else None)
        run = (earlier.on_logs if kind is LoggedSource else earlier.on_simulator)(given, constraints, config, objects)
    return run, None if directory is None else Recorder(directory, run)


class EarlierRun:
    """The run that `start_from` names: whether a new problem fits it, and whether its data holds."""

    def __init__(self, path: Path, out: Path | None) -> None:
        if not (path / CONFIG_FILE).is_file():
            raise InputError(f"start_from: {path} is not a run directory: it has no {CONFIG_FILE}.")
        if out is not None and out.resolve().is_relative_to(path.resolve()):
            raise InputError(f"start_from: the new run would be written inside {path}. Choose another directory.")
        checkpoint = read_checkpoint(path)
        if checkpoint is None:
            raise InputError(f"start_from: the run {path} has no checkpoint. Resume it first.")
        self.path, self.checkpoint = path, checkpoint
        self.config, self.fingerprint = load_config(path / CONFIG_FILE), Fingerprint.read(path)

    def on_simulator(self, given: Any, constraints: Sequence[Constraint], config: Config, objects: Objects) -> Run:
        """Return a run that goes on from this one on a simulator."""
        if self.config.rows:
            raise InputError(f"start_from: {self.path} learnt from rows. Give it as pretrained, or as a baseline.")
        # The weights of the learner of rows fit no other learner, so a new network imitates its policy.
        imitates = self.config.logs and "targets" in self.checkpoint.policy["head"]
        config = config.model_copy(update={"features": config.features or "mlp"}) if imitates else self._shaped(config)
        config = config.model_copy(update={"start_from": str(self.path.resolve())})
        source = Simulator(given, constraints, config, partial(self._horizon, config.horizon))
        source.budget_groups(self.fingerprint.seen_groups if self.fingerprint else {})
        if not imitates:
            self._fit_to(source)
        source.prepare_learning()
        run = Run(source, config, objects, None if imitates else self.checkpoint.policy)
        if imitates:
            imitate(run, self.path)
        else:
            with_data = self._data_holds(source, config) and self.config.sampling == config.sampling == "off_policy"
            self._hand_over(run, with_data)
        return run

    def on_logs(self, given: Any, constraints: Sequence[Constraint], config: Config, objects: Objects) -> Run:
        """Return a run that goes on from this one on logs, or that learns anew if its weights do not apply."""
        config = self._shaped(config) if self.config.logs else config
        config = config.model_copy(update={"start_from": str(self.path.resolve())})
        source = LoggedSource(given, constraints, config)
        source.prepare_learning()
        assert source.origin is not None
        if reason := self._reason_to_learn_anew(source, source.origin):
            self._warn_of_learning_anew(reason)
            return Run(source, config, objects)
        run = Run(source, config, objects, self.checkpoint.policy)
        source.origin = with_ancestor(source.origin, self.checkpoint.policy["origin"], given)
        self._hand_over(run, with_data=False)
        return run

    def _hand_over(self, run: Run, with_data: bool) -> None:
        if run.source.tabular != (self.checkpoint.policy["encoder"] is None):
            before, now = ("a network", "a table") if run.source.tabular else ("a table", "a network")
            raise InputError(f"start_from: the run {self.path} learnt {before}, but this problem gets {now}.")
        try:
            is_taken = take_over(run, self.checkpoint, self._columns(run.source), with_data)
        except (RuntimeError, InputError, KeyError, IndexError) as error:
            raise InputError(f"start_from: the run {self.path} does not fit these features: {error}") from error
        if not is_taken:
            self._warn_of_learning_anew("its critic predicts other signals")

    def _shaped(self, config: Config) -> Config:
        """Return the new config with this run's `SHAPING` keys. One that is at its default counts as not given."""
        for key in SHAPING:
            before, now = getattr(self.config, key), getattr(config, key)
            are_modules = references.is_reference(before) and references.is_reference(now) and key in NAMED
            if now not in (before, Config.model_fields[key].default) and not are_modules:
                raise InputError(
                    f"start_from: {key} is {now!r}, but the run {self.path} has {before!r}, and its weights only fit "
                    "that. Leave the key unset."
                )
        taken = {key: getattr(self.config, key) for key in SHAPING}
        has_catalogue = "shape" in (self.checkpoint.policy["items"] or {})
        for key in NAMED:
            if references.is_reference(getattr(config, key)):
                taken[key] = getattr(config, key)
            elif key == "action_features" and isinstance(taken[key], str) and has_catalogue:
                taken[key] = references.UNNAMED  # The checkpoint holds it.
            elif references.is_reference(taken[key]):
                raise InputError(
                    f"start_from: the run {self.path} has its own {key}, {taken[key]}, and nothing that it names is "
                    f"imported. Give {key}= beside start_from: a module like that one, or its module:function."
                )
        return config.model_copy(update=taken)

    def _horizon(self, given: int | None, env: Any) -> Horizon:
        """Return the new run's horizon: whole episodes if this run played those, or else this run's."""
        steps, own = self.checkpoint.policy["horizon"], None
        if given is not None:
            return horizon_of(env, given)
        with suppress(InputError):
            own = horizon_of(env, None)
        limit = self.fingerprint.horizon[2] if self.fingerprint and self.fingerprint.horizon else None
        if own is not None and steps in (limit, own.steps):
            return own
        if own is not None and own.steps > steps and own.steps != limit:
            warnings.warn(
                f"start_from: the horizon stays {steps}, as in {self.path}, although this environment's time limit is "
                f"{own.steps}. Give horizon={own.steps} to play whole episodes.",
                stacklevel=1,
            )
        return horizon_of(env, steps)

    def _fit_to(self, problem: Simulator) -> None:
        """Refuse other spaces than this run's. Logs have none of their own, so such a run is restated in them."""
        if self.config.logs:
            self.checkpoint = restated(self.checkpoint, problem.observations.space, problem.actions)
            return
        for role, space in (("observation", problem.observations.space), ("action", problem.actions.space)):
            before = self.checkpoint.policy[f"{role}s"]
            # A network does not use the bounds of its observations.
            may_widen = role == "observation" and not problem.tabular
            if not (is_laid_out_alike if may_widen else operator.eq)(describe_space(space), before):
                raise InputError(
                    f"start_from: the {role} space is {space}, but the run {self.path} had {rebuild_space(before)}."
                )

    def _reason_to_learn_anew(self, problem: LoggedSource, now: dict[str, Any]) -> str | None:
        """Return why a run on these logs cannot take this one's weights. If it can, none of their rows is held out."""
        before, described = self.checkpoint.policy["origin"] or {}, self.checkpoint.policy
        if "split_by" not in before:
            raise InputError(
                f"start_from: a run on logs goes on only from one that learnt from logs and split them as this release "
                f"does, and {self.path} did not. Give it as the baseline instead."
            )
        keys = before["split_by"], now["split_by"]
        if before["seed"] != now["seed"] or before["held_out"] < now["held_out"] or (all(keys) and keys[0] != keys[1]):
            raise InputError(
                f"start_from: rows that trained {self.path} could be held out now. Read the logs as it did, with "
                f"seed={before['seed']}, held_out={before['held_out']:g} or less, and the same names of columns."
            )
        if not all(keys):
            return "some rows are equal, so they can change sides as the logs grow. Name an identifier with episode="
        if rebuild_space(described["observations"]) != problem.observations.space:
            return "the observation has other columns or categories"
        if not is_laid_out_alike(described["actions"], describe_space(problem.actions.space)):
            return "the logs have other actions"
        if ("targets" in described["head"]) != bool(problem.decisions):
            return "only one of the two runs is learnt as single decisions"
        return None

    def _warn_of_learning_anew(self, reason: str) -> None:
        warnings.warn(f"start_from: this run learns anew, with the settings of {self.path}: {reason}.", stacklevel=1)

    def _columns(self, problem: Source) -> Positions:
        """Return, for the reward and each new constraint, the earlier signal of the same name and kind, if any."""
        groups, kinds = self.fingerprint.groups if self.fingerprint else {}, []
        for each in self.config.constraints:
            names = [each.name] if each.by is None else [f"{each.name}[{group}]" for group in groups.get(each.by, ())]
            kinds += [(name, *_kind(each)) for name in names]
        wanted = [(each.name, *_kind(each)) for each in problem.constraints]
        return [0, *(1 + kinds.index(each) if each in kinds else None for each in wanted)]

    def _data_holds(self, problem: Simulator, config: Config) -> bool:
        """Whether the simulator and every new signal are shown to be the ones that the earlier data came from."""
        columns, before = [each for each in self._columns(problem) if each is not None], self.fingerprint
        if before is None or before.logs or before.attributes or len(columns) <= len(config.constraints):
            return False
        # What is stored of a rate or a group has the earlier budget taken off.
        if any(each.per or each.by for each in self.config.constraints):
            return False
        described = self.checkpoint.policy
        if problem.horizon != described["horizon"] or problem.spending.describe() != described["limits"]:
            return False
        kept = [self.config.constraints[at - 1] for at in columns[1:]]
        if any(renamed(self.config.model_copy(update={"constraints": kept}), config, verified=False)):
            return False
        with problem.in_use(before.stages):
            now = problem.fingerprint()
        before = before.of_signals(columns)
        return before.can_compare(now) and not any(before.differences(now, [each.name for each in config.constraints]))


def _kind(constraint: ConstraintConfig | Constraint) -> tuple[object, ...]:
    return constraint.at_most is None, constraint.probability is None, constraint.per is None, constraint.by
