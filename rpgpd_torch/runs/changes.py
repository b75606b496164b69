"""What may change when a stored run is resumed, evaluated or exported. Whatever would be ignored is refused."""

from collections.abc import Iterator, Sequence

from rpgpd_torch.config import references
from rpgpd_torch.config.constraints import SIGNALS
from rpgpd_torch.config.references import UNNAMED
from rpgpd_torch.config.schema import OBJECTS, SOURCES, Amount, Config, ConstraintConfig, Settings
from rpgpd_torch.errors import InputError
from rpgpd_torch.sources.fingerprint import Fingerprint

# How episodes are judged, and collected.
JUDGING = "device", "certificate", "import_paths", "reward_range"
COLLECTING = "num_envs", "independent_copies", "workers", "engine", "ray_address", "skip_failures", "step_timeout"
# The keys that may change on a resume. The rest is part of what the checkpoint means.
CHANGEABLE = (*Amount.model_fields, "checkpoint_seconds", "compile", *COLLECTING, *JUDGING)
# Those that an evaluation reads. The policy may be judged in another problem than it was trained in.
EVALUATED = (
    *SOURCES,
    *("constraints", "horizon", "seed", "baseline", "reward_weights", "action_masks", "simulate"),
    *COLLECTING,
    *JUDGING,
)
# Those that it reads on fixed data, where nothing is played.
EVALUATED_ON_DATA = "logs", "rows", "constraints", "horizon", *JUDGING
IF_MOVED = "If the code has only been moved or tidied, say so with --code-moved, or code_moved=True in Python."


def require_read(saved: Config, config: Config, keys: Sequence[str], command: str) -> None:
    """Refuse a change to any but these `keys`, or the names of the policy's own modules."""
    for key in sorted(Config.model_fields.keys() - set(keys)):
        before, now = getattr(saved, key), getattr(config, key)
        is_module = key in ("features", "action_map") and all(map(references.is_reference, (before, now)))
        # Without its baseline, a config cannot have overspend.
        if before != now and not is_module and (key, now) != ("overspend", None):
            raise InputError(
                f"{command} cannot change {key}, which is {before!r} in this run. It takes {', '.join(keys)}, and "
                "another name for a module of yours in features or action_map."
            )


def require_same_run(saved: Config, config: Config, code_moved: bool) -> None:
    """Refuse a change to the budgets, or to any setting that is not `CHANGEABLE`."""
    for key in sorted(Settings.model_fields.keys() - set(CHANGEABLE)):
        before, now = getattr(saved, key), getattr(config, key)
        if before == now:
            continue
        if key == "baseline" and before and now:
            if not (code_moved or _may_be_same(before, now)):
                raise InputError(
                    f"baseline cannot change when a run is resumed: what it imitated and saved rests on {before}, but "
                    f"it was given {now}. Begin a new run with start_from and the other baseline. {IF_MOVED}"
                )
        elif key in OBJECTS and all(map(references.is_reference, (before, now))):
            if not (code_moved or now == UNNAMED or _may_be_same(before, now)):
                raise InputError(f"{key} was {before}, and is now {now}, which the weights are not for. {IF_MOVED}")
        # A catalogue is compared with the stored one by its content.
        elif not (key == "action_features" and _is_catalogue(before) and _is_catalogue(now)):
            raise InputError(f"{key} cannot change when a run is resumed. These can: {', '.join(CHANGEABLE)}.")
    before, now = ([_budget(each) for each in side.constraints] for side in (saved, config))
    if before != now:
        raise InputError(
            f"the constraints cannot change when a run is resumed: it has {before}, but was given {now}. Begin a new "
            "run with start_from."
        )


def _may_be_same(before: str, now: str) -> bool:
    """Whether the code had no name to compare, or has the same one in another module."""
    return before == UNNAMED or (":" in now and before.rpartition(":")[2] == now.rpartition(":")[2])


def _is_catalogue(value: object) -> bool:
    return isinstance(value, list) or references.is_reference(value)


def _budget(each: ConstraintConfig) -> tuple[object, ...]:
    """A policy reads the total of a budget on single episodes on a scale that follows from its range."""
    single = () if each.probability is None else (each.probability, each.episode_range)
    rate, groups = ("per",) if each.per else (), (f"by {each.by}",) if each.by else ()
    return each.name, each.at_most, each.at_least, *single, *rate, *groups


def require_same_code(
    saved: Config, now: Config, before: Fingerprint | None, after: Fingerprint, names: list[str]
) -> None:
    """Refuse another environment or signal: what was learnt, and what training spent, belong to the old ones.

    Args:
        names: Of the signals in the fingerprints.
    """
    if after.logs:  # A digest has compared every value, whatever the code is called.
        return
    verified = before is not None and before.can_compare(after)
    changes = [*renamed(saved, now, verified), *(before.differences(after, names) if before else ())]
    if changes:
        # With overspend it is the baseline that plays the episodes which are compared.
        what = "the environment, a signal or the baseline" if saved.overspend else "the environment or a signal"
        raise InputError(
            f"{what} is not the one that this run was trained on: {changes[0]}. Start a new run. {IF_MOVED}"
        )


def renamed(saved: Config, now: Config, verified: bool) -> Iterator[str]:
    """Describe the code that has another name. If the behaviour is `verified`, another module will do."""
    pairs = [("env", str(saved.env_name), str(now.env_name))]
    for old, new in zip(saved.constraints, now.constraints, strict=True):
        pairs.append((f"the signal of '{old.name}'", old.signal or old.name, new.signal or new.name))
        pairs.append((f"the per of '{old.name}'", str(old.per), str(new.per)))
    for key, before, after in pairs:
        has_moved = verified and before.rpartition(":")[2] == after.rpartition(":")[2]
        if UNNAMED not in (before, after) and before != after and not has_moved:
            yield f"{key} was {before}, and is now {after}"
    if UNNAMED not in pairs[0] and saved.env_kwargs != now.env_kwargs:
        yield f"env.kwargs were {saved.env_kwargs}, and are now {now.env_kwargs}"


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
