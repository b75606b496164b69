"""Opening a saved policy: one safetensors file, with its description as JSON in the header."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import Space
from torch import Tensor, nn

from rpgpd_torch.constraints import Constraint, Spending
from rpgpd_torch.errors import InputError
from rpgpd_torch.files import DamagedFileError, write_atomically
from rpgpd_torch.migrations.policies import migrated_policy
from rpgpd_torch.models.actor import ActorHead, LogitTable, Network
from rpgpd_torch.models.description import rebuild_encoder
from rpgpd_torch.models.encoder import Encoder, OwnFeatures, as_module, copy_of
from rpgpd_torch.models.inputs import History
from rpgpd_torch.models.items import ItemMap, Items, OwnMap
from rpgpd_torch.models.values import ValueHead
from rpgpd_torch.policy.policy import POLICY_FILE, POLICY_VERSION, Masking, Policy, describe_policy, hash_of
from rpgpd_torch.spaces.actions import read_actions
from rpgpd_torch.spaces.description import describe_space, rebuild_space
from rpgpd_torch.spaces.observations import Indexer, Rows
from rpgpd_torch.streams import borrowed_global_state
from rpgpd_torch.tensor_files import load_weights, pack, unpack


def save_policy(policy: Policy, directory: Path) -> None:
    write_atomically(directory / POLICY_FILE, pack(describe_policy(policy), policy.network.state_dict()))


def load_policy(
    run_dir: str | os.PathLike[str], features: OwnFeatures | None = None, *, action_map: OwnMap | None = None
) -> Policy:
    """Open the policy of a run directory, or a policy file, on the CPU. Nothing is unpickled or imported by name.

    Args:
        features: If the run used your own module: a new one like it, or a function that builds one. The saved
            weights go into a copy.
        action_map: Likewise.
    """
    path, header, tensors = _read(run_dir, features)
    if action_map is not None and not (header["items"] or {}).get("module"):
        raise InputError(f"{path} has no module of yours for its actions, so leave action_map unset.")
    actions = read_actions(rebuild_space(header["actions"]), header["action_grid"])
    actions = actions.deterministic() if header["deterministic"] else actions
    spending = Spending([Constraint(**each) for each in header["limits"]])
    spending.signals |= header["signals"]
    rows, stages = _rows(header), None if header["stationary"] else header["horizon"]
    if header["encoder"] is None:
        rows = Indexer(rows.space)
        shape = stages or 1, actions.options, rows.size * spending.cells
        network: nn.Module = LogitTable(torch.empty(shape, dtype=torch.float64, device="cpu"), spending)
    else:
        with borrowed_global_state(np.random.SeedSequence(0)):
            items, sizes = _item_map(header["items"], rows, action_map), header["head"]
            history = History(header["history"], actions.space, items.items.width if items else 0)
            if "targets" in sizes:
                head: nn.Module = ValueHead(**sizes)
            else:
                sizes = sizes | {"spending": spending.width, "outputs": actions.outputs}
                head = ActorHead(horizon=stages, history=history, items=items, **sizes)
        network = Network(_encoder(header, rows, features), head, spending).cpu()
    _fill(network, tensors, path, header)
    masking = Masking(header["masked"], header["needs_masks"], header["masks_in_observation"])
    return Policy(network, rows, actions, header["horizon"], masking, header["stationary"], header["origin"])


def load_encoder(run_dir: Path, features: nn.Module | None, space: Space | None = None) -> Encoder | None:
    """Open a policy's features alone, which need none of its other modules. A table has none.

    Args:
        space: Stands for the stored one if it is described alike. A description lacks the `charset` of a `Text`,
            which sets the size of an embedding.
    """
    path, header, tensors = _read(run_dir, features)
    if header["encoder"] is None:
        return None
    rows = _rows(header)
    if space is not None and describe_space(space) == describe_space(rows.space):
        rows = Rows(space, rows.queue)
    encoder = _encoder(header, rows, features)
    weights = {name.removeprefix("encoder."): each for name, each in tensors.items() if name.startswith("encoder.")}
    _fill(encoder, weights, path, header)
    return encoder


def stored_hash(directory: Path) -> str | None:
    """Return `policy_hash` of a run's policy file, without building it; None if there is none."""
    if not (path := directory / POLICY_FILE).is_file():
        return None
    header, tensors = unpack(path, POLICY_VERSION)
    return hash_of(header["actions"], header["horizon"], migrated_policy(header)["deterministic"], tensors)


def stored_origin(path: Path) -> dict[str, Any] | None:
    """Return what the policy of a run or a file remembers of its data, if there is such a policy."""
    return _read(path, None)[1]["origin"] if (path / POLICY_FILE).is_file() or path.name == POLICY_FILE else None


def _read(
    run_dir: str | os.PathLike[str], features: OwnFeatures | None
) -> tuple[Path, dict[str, Any], dict[str, Tensor]]:
    """Return a policy's file, its description in today's format, and its weights."""
    path = Path(run_dir)
    path = path if path.is_file() else path / POLICY_FILE
    if not path.is_file():
        raise InputError(f"there is no policy at {path}. Give the directory that training wrote.")
    header, tensors = unpack(path, POLICY_VERSION)
    if "encoder" not in header:
        raise InputError(f"{path} is not a policy. Give {POLICY_FILE}, or the directory that holds it.")
    header = migrated_policy(header)
    if features is not None and (header["encoder"] or {}).get("kind") != "custom":
        raise InputError(f"{path} holds everything it needs, so leave features unset.")
    return path, header, tensors


def _rows(header: dict[str, Any]) -> Rows:
    return Rows(rebuild_space(header["observations"]), (header["items"] or {}).get("key"))


def _encoder(header: dict[str, Any], rows: Rows, features: OwnFeatures | None) -> Encoder:
    with borrowed_global_state(np.random.SeedSequence(0)):
        return rebuild_encoder(header["encoder"], rows, copy_of(as_module(features, rows))).cpu().eval()


def _item_map(description: dict[str, Any] | None, rows: Rows, module: OwnMap | None) -> ItemMap | None:
    """Return the architecture, without its weights or its catalogue."""
    if description is None:
        return None
    if description["module"] and module is None:
        raise InputError(
            f"this policy maps its actions with your own module, a {description['module']}, and its code is not in "
            "the file. Pass a new one as action_map=, and the saved weights are loaded into it."
        )
    return ItemMap(Items(rows, rows.queue or np.zeros(description["shape"])), copy_of(module), description)


def _fill(network: nn.Module, tensors: dict[str, Tensor], path: Path, header: dict[str, Any]) -> None:
    """Load and freeze its weights. If they do not fit, any module of the user's is why."""
    try:
        load_weights(network, tensors)
    except RuntimeError as error:
        if "head.items" in str(error) and (header["items"] or {}).get("module"):
            raise InputError(f"action_map: the module is not like the one that was trained. {error}") from error
        if (header["encoder"] or {}).get("kind") == "custom":
            raise InputError(f"features: the module is not like the one that was trained. {error}") from error
        raise DamagedFileError(path, error) from error
    network.requires_grad_(False)
