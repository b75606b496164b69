"""Writing a file so that a crash leaves either the old one or the new one, and noticing later damage."""

import csv
import hashlib
import io
import json
import os
import re
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from rpgpd_torch.errors import InputError, require_version

# A spreadsheet takes a cell that begins with this for text.
TEXT_MARK = "'"
NOT_TEXT = re.compile(r"\s|[-+=@'＝＋－＠]|([\d.,]+(e[-+]?\d+)?|true|false)$", re.IGNORECASE)


class DamagedFileError(InputError):
    def __init__(self, path: Path, reason: object) -> None:
        super().__init__(f"{path} is damaged, or was not written by rpgpd: {reason}")


def write_atomically(path: Path, content: bytes | str, previous: Path | None = None) -> None:
    """The old file, if there is one, moves to `previous` once the new one is safely on disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if previous is not None and path.exists():
            path.replace(previous)
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from error
    finally:
        partial.unlink(missing_ok=True)


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Text that a spreadsheet would run as a formula, or turn into a number, gets a `TEXT_MARK` in front."""
    text = io.StringIO()
    for row in rows:
        csv.writer(text).writerow(
            TEXT_MARK + each if isinstance(each, str) and NOT_TEXT.match(each) else each for each in row
        )
    return text.getvalue()


def pack(header: dict[str, Any], tensors: dict[str, Tensor]) -> bytes:
    """Return a safetensors file whose metadata is `header` as JSON, with a checksum of both."""
    plain = {
        name: each.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)
        for name, each in tensors.items()
    }
    # One key only: safetensors writes several in a random order, and equal policies should be equal files.
    return save(plain, {"rpgpd": json.dumps({**header, "checksum": _checksum(header, plain)})})


def unpack(path: Path, newest_version: int) -> tuple[dict[str, Any], dict[str, Tensor]]:
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})["rpgpd"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        version, checksum = header["version"], header.pop("checksum", None)
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise DamagedFileError(path, error) from error
    require_version(path, version, newest_version)
    if checksum != _checksum(header, tensors):
        raise DamagedFileError(path, "its checksum does not match.")
    return header, tensors


def load_weights(module: nn.Module, weights: dict[str, Tensor]) -> None:
    """As `load_state_dict`, which checks names and shapes, but would convert another dtype in silence."""
    for name, own in module.state_dict().items():
        if isinstance(own, Tensor) and name in weights and weights[name].dtype != own.dtype:
            raise RuntimeError(f"{name} has dtype {weights[name].dtype}, where {own.dtype} is needed.")
    module.load_state_dict(weights)


def weights_hash(facts: Any, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(json.dumps(facts).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(name.encode())
        digest.update(tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _checksum(header: dict[str, Any], tensors: dict[str, Tensor]) -> int:
    value = zlib.crc32(json.dumps(header).encode())
    for name, tensor in sorted(tensors.items()):
        value = zlib.crc32(f"{name}{list(tensor.shape)}".encode(), value)
        if tensor.numel():
            value = zlib.crc32(tensor.reshape(-1).view(torch.uint8).numpy().data, value)
    return value
