"""The checkpoint file, and the one before it that stands in if it is damaged."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from rpgpd_torch.errors import InputError
from rpgpd_torch.files import DamagedFileError, pack, unpack, write_atomically
from rpgpd_torch.runs.state import Capture, Restore

CHECKPOINT_FILE, PREVIOUS_FILE, CHECKPOINT_VERSION = "checkpoint.safetensors", "checkpoint-previous.safetensors", 2


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint that has been read and found whole.

    Attributes:
        policy: The description of the policy, which says what the state fits.
        damaged: The newer checkpoint, if this one stands in for it.
    """

    policy: dict[str, Any]
    state: dict[str, Any]
    tensors: dict[str, Tensor]
    damaged: Path | None

    def restore(self, parts: dict[str, Any], device: torch.device) -> None:
        restore = Restore(self.tensors, device)
        try:
            for name, part in parts.items():
                restore(part, self.state[name])
        except RuntimeError as error:
            raise InputError(f"the checkpoint does not fit the config or the features given. {error}") from error


def write_checkpoint(directory: Path, policy: dict[str, Any], parts: dict[str, Any], *, keep_current: bool) -> None:
    capture = Capture()
    header = {
        "version": CHECKPOINT_VERSION,
        "policy": policy,
        "state": {name: capture(each) for name, each in parts.items()},
    }
    previous = directory / PREVIOUS_FILE if keep_current else None
    write_atomically(directory / CHECKPOINT_FILE, pack(header, capture.tensors), previous)


def read_checkpoint(directory: Path) -> Checkpoint | None:
    """Return the newest whole checkpoint, or None if the run stopped before its first."""
    faults, damaged = [], None
    for path in (directory / CHECKPOINT_FILE, directory / PREVIOUS_FILE):
        if path.exists():
            try:
                header, tensors = unpack(path, CHECKPOINT_VERSION)
            except DamagedFileError as error:
                faults.append(str(error))
                damaged = path
            else:
                if faults:
                    warnings.warn(f"{faults[0]} Going on from {path.name}.", stacklevel=1)
                return Checkpoint(header["policy"], header["state"], tensors, damaged)
    if faults:
        raise InputError("\n".join([*faults, "No whole checkpoint is left. Remove them to start this run again."]))
    return None
