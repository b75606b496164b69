"""Stored files: JSON, CSV and tensors. A crash leaves the old file or the new one, and later damage is noticed."""

import csv
import io
import json
import os
import re
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

import torch
from pydantic import TypeAdapter, ValidationError
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from rpgpd_torch.errors import InputError, require_version

Stored = TypeVar("Stored")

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


def write_json(path: Path, version: int, values: Any, indent: int | None = None) -> None:
    """Write a dict or a dataclass, with the version of its format."""
    # Pydantic's own JSON would turn infinities into null.
    plain = TypeAdapter(type(values)).dump_python(values)
    write_atomically(path, json.dumps({"version": version, **plain}, indent=indent) + "\n")


def read_json(path: Path, newest_version: int, kind: type[Stored], advice: str) -> Stored | None:
    """Return what `write_json` wrote, checked against `kind`; None if there is no file. `advice` is for damage."""
    try:
        values = json.loads(path.read_bytes())
        version = values["version"]
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedFileError(path, f"{error}. {advice}") from error
    require_version(path, version, newest_version)
    try:
        return TypeAdapter(kind).validate_python(values)
    except ValidationError as error:
        fault = error.errors()[0]
        raise DamagedFileError(path, f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}. {advice}") from error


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
