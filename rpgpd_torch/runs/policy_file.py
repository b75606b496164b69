"""The saved policy: one safetensors file, with its description as JSON in the header."""

import json
import os
from dataclasses import asdict
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from rpgpd_torch.envs.spaces import Indexer
from rpgpd_torch.errors import InputError, require_version
from rpgpd_torch.policy import LogitTable, Policy
from rpgpd_torch.runs.files import write_atomically

POLICY_FILE, POLICY_VERSION = "policy.safetensors", 1


def save_policy(policy: Policy, directory: Path) -> None:
    header = {
        "version": POLICY_VERSION,
        "horizon": policy.horizon,
        "observations": asdict(policy.observations),
        "actions": asdict(policy.actions),
    }
    tensors = {name: tensor.cpu().contiguous() for name, tensor in policy.network.state_dict().items()}
    write_atomically(directory / POLICY_FILE, save(tensors, {"rpgpd": json.dumps(header)}))


def load_policy(run_dir: str | os.PathLike[str]) -> Policy:
    """Open the policy of a run directory, or a policy file, on the CPU."""
    path = Path(run_dir)
    path = path if path.is_file() else path / POLICY_FILE
    if not path.is_file():
        raise InputError(f"there is no policy at {path}. Give the directory that training wrote.")
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})["rpgpd"])
            require_version(path, header["version"], POLICY_VERSION)
            network = LogitTable(file.get_tensor("logits").clone())
        return Policy(network, Indexer(**header["observations"]), Indexer(**header["actions"]), header["horizon"])
    except (SafetensorError, KeyError, TypeError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is damaged, or is not an rpgpd policy: {error}") from error
