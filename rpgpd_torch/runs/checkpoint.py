"""The checkpoint file, and the one before it that stands in if it is damaged.

Frozen weights can be most of a run's size, and the policy's file must hold them. So a checkpoint borrows them.
"""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from rpgpd_torch.config.files import CONFIG_FILE
from rpgpd_torch.errors import InputError, require_memory
from rpgpd_torch.files import DamagedFileError, write_atomically
from rpgpd_torch.migrations.checkpoints import has_old_network, migrate_checkpoint
from rpgpd_torch.migrations.policies import migrated_policy
from rpgpd_torch.policy.policy import POLICY_FILE, POLICY_VERSION, Policy, describe_policy
from rpgpd_torch.runs.state import Capture
from rpgpd_torch.tensor_files import checksum_of, pack, unpack

CHECKPOINT_FILE = "checkpoint.safetensors"
PREVIOUS_FILE = "checkpoint-previous.safetensors"
CHECKPOINT_VERSION = 5

LENDER = "The checkpoint reads its frozen weights from there, so put back any copy of this run's policy."


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint that has been read and found whole.

    Attributes:
        path: Its file. That is the previous one if the newer is damaged or missing.
        policy: The description of the policy, which says what the state fits.
    """

    path: Path
    version: int
    policy: dict[str, Any]
    state: dict[str, Any]
    tensors: dict[str, Tensor]

    @property
    def has_old_network(self) -> bool:
        return has_old_network(self.version, self.policy)

    def keep_copy(self) -> None:
        """Copy the files to a folder that their own release can resume, before a migration drops some of the state."""
        folder = self.path.with_name(f"format-{self.version}")
        folder.mkdir(exist_ok=True)
        for name, source in ((CONFIG_FILE, self.path.with_name(CONFIG_FILE)), (CHECKPOINT_FILE, self.path)):
            if not (folder / name).exists():
                write_atomically(folder / name, source.read_bytes())


def pack_checkpoint(policy: Policy, parts: dict[str, Any]) -> tuple[bytes, bool]:
    """Return the file's content, and whether it borrows weights from the file of that `policy`."""
    capture, lent, names = Capture(), policy.network.state_dict(), {}
    state = {name: capture(each, name) for name, each in parts.items()}
    for name, weight in capture.frozen.items():
        if (own := lent.get(f"encoder.{weight}")) is not None and own.equal(capture.tensors[name].to(own.device)):
            names[name] = f"encoder.{weight}"
    borrowed = {"names": names, "checksum": checksum_of({}, {name: capture.tensors.pop(name) for name in names})}
    header = {"version": CHECKPOINT_VERSION, "policy": describe_policy(policy), "state": state, "borrowed": borrowed}
    return pack(header, capture.tensors), bool(names)


def _borrowed(header: dict[str, Any], path: Path) -> dict[str, Tensor]:
    """Return the weights that the checkpoint with this `header` has left to the policy's file at `path`."""
    if not (names := header.get("borrowed", {}).get("names")):
        return {}
    if not path.is_file():
        raise InputError(f"{path} is missing. {LENDER}")
    try:
        _, lent = unpack(path, POLICY_VERSION)
    except DamagedFileError as error:
        raise InputError(f"{error}\n{LENDER}") from error
    weights = {name: lent[each] for name, each in names.items() if each in lent}
    if checksum_of({}, weights) != header["borrowed"]["checksum"]:
        raise DamagedFileError(path, f"it has other weights than this run. {LENDER}")
    return weights


def read_checkpoint(directory: Path) -> Checkpoint | None:
    """Return the newest whole checkpoint, or None if the run stopped before its first."""
    faults = []
    for path in filter(Path.exists, (directory / CHECKPOINT_FILE, directory / PREVIOUS_FILE)):
        require_memory(path.stat().st_size, f"reading {path}", "Open it on a larger one. Its policy opens alone.")
        try:
            header, tensors = unpack(path, CHECKPOINT_VERSION)
            tensors |= _borrowed(header, directory / POLICY_FILE)
        except DamagedFileError as error:
            faults.append(str(error))
            continue
        if faults:
            warnings.warn(f"{faults[0]} Going on from {path.name}.", stacklevel=1)
        try:
            migrate_checkpoint(header, tensors)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"the checkpoint {path} does not fit its own format: {error}") from error
        return Checkpoint(
            path.absolute(), header["version"], migrated_policy(header["policy"]), header["state"], tensors
        )
    if faults:
        advice = "No whole checkpoint is left. Remove them to start this run again."
        raise InputError("\n".join([*dict.fromkeys(faults), advice]))
    return None
