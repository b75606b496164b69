"""Stored tensors: safetensors files with a versioned header, and a checksum by which damage is noticed."""

import json
import zlib
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from rpgpd_torch.errors import require_version
from rpgpd_torch.files import DamagedFileError


def pack(header: dict[str, Any], tensors: dict[str, Tensor]) -> bytes:
    """Return a safetensors file whose metadata is `header` as JSON, with a checksum of both."""
    plain = {
        name: each.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)
        for name, each in tensors.items()
    }
    # One key only: safetensors writes several in a random order, and equal policies should be equal files.
    return save(plain, {"rpgpd": json.dumps({**header, "checksum": checksum_of(header, plain)})})


def unpack(path: Path, newest_version: int) -> tuple[dict[str, Any], dict[str, Tensor]]:
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})["rpgpd"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        version, checksum = header["version"], header.pop("checksum", None)
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise DamagedFileError(path, error) from error
    require_version(path, version, newest_version)
    if checksum != checksum_of(header, tensors):
        raise DamagedFileError(path, "its checksum does not match.")
    return header, tensors


def load_weights(module: nn.Module, weights: dict[str, Tensor]) -> None:
    """As `load_state_dict`, which checks names and shapes, but would convert another dtype in silence."""
    for name, own in module.state_dict().items():
        if isinstance(own, Tensor) and name in weights and weights[name].dtype != own.dtype:
            raise RuntimeError(f"{name} has dtype {weights[name].dtype}, where {own.dtype} is needed.")
    module.load_state_dict(weights)


def checksum_of(header: dict[str, Any], tensors: dict[str, Tensor]) -> int:
    value = zlib.crc32(json.dumps(header).encode())
    for name, tensor in sorted(tensors.items()):
        value = zlib.crc32(f"{name}{list(tensor.shape)}".encode(), value)
        if tensor.numel():
            value = zlib.crc32(tensor.detach().cpu().reshape(-1).view(torch.uint8).numpy().data, value)
    return value
