"""Opening a controller that is given by name: `module:function`, a run directory or a policy file."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rpgpd_torch.errors import InputError
from rpgpd_torch.policy.file import load_policy
from rpgpd_torch.policy.policy import Policy
from rpgpd_torch.settings import references
from rpgpd_torch.settings.files import CONFIG_FILE, load_config
from rpgpd_torch.settings.schema import Config


def open_policy(directory: Path, config: Config) -> Policy:
    """Unlike `load_policy`, this imports the modules that the run's config names."""
    features = references.follow(config.features, "features", config.import_paths)
    action_map = references.follow(config.action_map, "action_map", config.import_paths)
    return load_policy(directory, features if callable(features) else None, action_map=action_map)


def open_controller(given: Any, role: str, import_paths: Sequence[str] = ()) -> Any:
    """Return what a name stands for. Any other object is returned as it is, but a policy's `act` as the policy."""
    if not isinstance(given, str | os.PathLike):
        owner = getattr(given, "__self__", None)
        return owner if isinstance(owner, Policy) and given == owner.act else given
    if (config := Path(given) / CONFIG_FILE).is_file():
        return open_policy(Path(given), load_config(config))
    if Path(given).exists():
        return load_policy(given)
    if references.is_reference(given):
        return open_controller(references.imported(str(given), role, import_paths), role)
    raise InputError(f"the {role} '{given}' is not a run directory, a policy file or a name like module:function.")
