"""The run that `start_from` names: whether a new problem fits it, and whether its data holds. It is only read.

It may have come from anyone, so no name of code passes from its config to the new run's.
"""

import operator
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from rpgpd_torch.config import references
from rpgpd_torch.config.files import CONFIG_FILE, load_config
from rpgpd_torch.config.schema import Config, ConstraintConfig
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.wrappers import Horizon, horizon_of
from rpgpd_torch.errors import InputError
from rpgpd_torch.runs.checkpoint import Checkpoint, read_checkpoint
from rpgpd_torch.runs.from_logs import restated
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


@dataclass(frozen=True)
class EarlierRun:
    path: Path
    config: Config
    checkpoint: Checkpoint
    fingerprint: Fingerprint | None

    @classmethod
    def open(cls, path: Path, out: Path | None) -> Self:
        """`out` is the new run's directory."""
        if not (path / CONFIG_FILE).is_file():
            raise InputError(f"start_from: {path} is not a run directory: it has no {CONFIG_FILE}.")
        if out is not None and out.resolve().is_relative_to(path.resolve()):
            raise InputError(f"start_from: the new run would be written inside {path}. Choose another directory.")
        checkpoint = read_checkpoint(path)
        if checkpoint is None:
            raise InputError(f"start_from: the run {path} has no checkpoint. Resume it first.")
        return cls(path, load_config(path / CONFIG_FILE), checkpoint, Fingerprint.read(path))

    def shaped_alike(self, config: Config) -> Config:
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
        return config.model_copy(update=taken | {"start_from": str(self.path.resolve())})

    def horizon_for(self, given: int | None, env: Any) -> Horizon:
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

    def fitted_to(self, problem: Simulator) -> Self:
        """Refuse other spaces than this run's. Logs have none of their own, so such a run is restated in them."""
        if self.config.rows:
            raise InputError(f"start_from: {self.path} learnt from rows. Give it as pretrained, or as a baseline.")
        if self.config.logs:
            return replace(self, checkpoint=restated(self.checkpoint, problem.observations.space, problem.actions))
        for role, space in (("observation", problem.observations.space), ("action", problem.actions.space)):
            before = self.checkpoint.policy[f"{role}s"]
            # A network does not use the bounds of its observations.
            may_widen = role == "observation" and not problem.tabular
            if not (is_laid_out_alike if may_widen else operator.eq)(describe_space(space), before):
                raise InputError(
                    f"start_from: the {role} space is {space}, but the run {self.path} had {rebuild_space(before)}."
                )
        return self

    def goes_on_in(self, problem: LoggedSource) -> bool:
        """Return whether a run on these logs can take this one's weights. None of their rows may then be held out."""
        before, now, described = self.checkpoint.policy["origin"] or {}, problem.origin, self.checkpoint.policy
        assert now is not None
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
            reason = "some rows are equal, so they can change sides as the logs grow. Name an identifier with episode="
        elif rebuild_space(described["observations"]) != problem.observations.space:
            reason = "the observation has other columns or categories"
        elif not is_laid_out_alike(described["actions"], describe_space(problem.actions.space)):
            reason = "the logs have other actions"
        elif ("targets" in described["head"]) != bool(problem.decisions):
            reason = "only one of the two runs is learnt as single decisions"
        else:
            return True
        self.warn_of_learning_anew(reason)
        return False

    def warn_of_learning_anew(self, reason: str) -> None:
        warnings.warn(f"start_from: this run learns anew, with the settings of {self.path}: {reason}.", stacklevel=1)

    @property
    def chose_once(self) -> bool:
        """Whether the learner of rows made its policy, from logs."""
        return bool(self.config.logs) and "targets" in self.checkpoint.policy["head"]

    def columns(self, problem: Source) -> list[int | None]:
        """Return, for the reward and each new constraint, the earlier signal of the same name and kind, if any."""
        groups, kinds = self.fingerprint.groups if self.fingerprint else {}, []
        for each in self.config.constraints:
            names = [each.name] if each.by is None else [f"{each.name}[{group}]" for group in groups.get(each.by, ())]
            kinds += [(name, *_kind(each)) for name in names]
        wanted = [(each.name, *_kind(each)) for each in problem.constraints]
        return [0, *(1 + kinds.index(each) if each in kinds else None for each in wanted)]

    def data_holds(self, problem: Source, config: Config) -> bool:
        """Whether the simulator and every new signal are shown to be the ones that the earlier data came from."""
        columns, before = [each for each in self.columns(problem) if each is not None], self.fingerprint
        same_limits = problem.spending.describe() == self.checkpoint.policy["limits"]
        if before is None or before.logs or len(columns) <= len(config.constraints) or not same_limits:
            return False
        # What is stored of a rate or a group has the earlier budget taken off.
        if any(each.per or each.by for each in self.config.constraints):
            return False
        if before.attributes or problem.horizon != self.checkpoint.policy["horizon"]:
            return False
        names = [(self.config.env_name, config.env_name)]
        names += [
            (self.config.constraints[at - 1].signal, new.signal)
            for at, new in zip(columns[1:], config.constraints, strict=True)
        ]
        if any(old != new and references.UNNAMED not in (old, new) for old, new in names):
            return False
        if references.UNNAMED not in names[0] and self.config.env_kwargs != config.env_kwargs:
            return False
        assert isinstance(problem, Simulator)
        with problem.in_use(before.stages):
            now = problem.fingerprint()
        before = before.of_signals(columns)
        return before.can_compare(now) and not any(before.differences(now, [each.name for each in config.constraints]))


def _kind(constraint: ConstraintConfig | Constraint) -> tuple[object, ...]:
    return constraint.at_most is None, constraint.probability is None, constraint.per is None, constraint.by
