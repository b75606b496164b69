"""Opening a controller that is given by name: `module:function`, a run directory or a policy file."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rpgpd_torch.config import references
from rpgpd_torch.config.schema import Config
from rpgpd_torch.errors import InputError
from rpgpd_torch.policy.file import load_policy
from rpgpd_torch.policy.policy import Policy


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
