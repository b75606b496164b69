"""What may change when a run is resumed."""

from collections.abc import Sequence

from rpgpd_torch.constraints import Constraint
from rpgpd_torch.errors import InputError
from rpgpd_torch.settings import references
from rpgpd_torch.settings.schema import OBJECTS, Amount, Config, Settings

# The keys that may change. The rest is part of what the checkpoint means.
CHANGEABLE = (
    *Amount.model_fields,
    *("device", "checkpoint_seconds", "num_envs", "workers", "engine", "ray_address", "certificate", "import_paths"),
)


def require_same_run(saved: Config, config: Config, constraints: Sequence[Constraint]) -> None:
    """Where code lives may change, as may the keys in `CHANGEABLE`."""
    for key in Settings.model_fields.keys() - set(CHANGEABLE):
        before, now = getattr(saved, key), getattr(config, key)
        if before != now and not (key in OBJECTS and references.is_reference(before) and references.is_reference(now)):
            raise InputError(f"{key} cannot change when a run is resumed. These can: {', '.join(CHANGEABLE)}.")
    before, now = (
        [(each.name, each.at_most, each.at_least) for each in side] for side in (saved.constraints, constraints)
    )
    if before != now:
        raise InputError(f"the constraints cannot change when a run is resumed: it has {before}, but was given {now}.")
