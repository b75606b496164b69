"""What may change when a run is resumed."""

from collections.abc import Iterator, Sequence

from rpgpd_torch.constraints import Constraint
from rpgpd_torch.errors import InputError
from rpgpd_torch.runs.fingerprint import Fingerprint
from rpgpd_torch.settings import references
from rpgpd_torch.settings.schema import OBJECTS, Amount, Config, Settings

# The keys that may change. The rest is part of what the checkpoint means.
CHANGEABLE = (
    *Amount.model_fields,
    *("device", "checkpoint_seconds", "num_envs", "workers", "engine", "ray_address", "certificate", "import_paths"),
    *("skip_failures", "step_timeout", "reward_range", "independent_copies"),
)


def require_same_run(saved: Config, config: Config, constraints: Sequence[Constraint]) -> None:
    """Refuse a change to the budgets, or to any setting that is not `CHANGEABLE`."""
    for key in Settings.model_fields.keys() - set(CHANGEABLE):
        before, now = getattr(saved, key), getattr(config, key)
        if before != now and not (
            key in (*OBJECTS, "baseline", "action_features") and all(map(references.is_reference, (before, now)))
        ):
            raise InputError(f"{key} cannot change when a run is resumed. These can: {', '.join(CHANGEABLE)}.")
    before, now = (
        [(each.name, each.at_most, each.at_least, each.probability) for each in side]
        for side in (saved.constraints, constraints)
    )
    if before != now:
        raise InputError(f"the constraints cannot change when a run is resumed: it has {before}, but was given {now}.")


def require_same_code(saved: Config, now: Config, before: Fingerprint | None, after: Fingerprint) -> None:
    """Refuse another environment or signal: what was learnt, and what training spent, belong to the old ones."""
    names = [each.name for each in saved.constraints]
    verified = before is not None and before.can_compare(after)
    changes = [*_renamed(saved, now, verified), *(before.differences(after, names) if before else ())]
    if changes:
        raise InputError(
            f"the environment or a signal is not the one that this run was trained on: {changes[0]}. Start a new run. "
            "If the code has only been moved or tidied, say so with --code-moved, or code_moved=True in Python."
        )


def _renamed(saved: Config, now: Config, verified: bool) -> Iterator[str]:
    """If the behaviour is `verified`, the same name in another module will do."""
    pairs = [("env", str(saved.env_name), str(now.env_name))]
    for old, new in zip(saved.constraints, now.constraints, strict=True):
        pairs.append((f"the signal of '{old.name}'", old.signal or old.name, new.signal or new.name))
    for key, before, after in pairs:
        has_moved = verified and before.rpartition(":")[2] == after.rpartition(":")[2]
        if references.UNNAMED not in (before, after) and before != after and not has_moved:
            yield f"{key} was {before}, and is now {after}"
    if references.UNNAMED not in pairs[0] and saved.env_kwargs != now.env_kwargs:
        yield f"env.kwargs were {saved.env_kwargs}, and are now {now.env_kwargs}"
