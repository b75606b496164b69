"""From the `device` setting to a device that exists."""

import torch

from rpgpd_torch.errors import InputError

# A smaller table stays on the CPU. Its sweep is thousands of tiny operations, and a GPU takes longer to start each.
LARGE_TABLE = 10_000_000


def choose_device(name: str, table: int | None = None, module: object = None) -> torch.device:
    """`auto` heeds the number of entries, if this is for a `table`, and the GPU that a user's `module` is on."""
    if name == "auto":
        if not torch.cuda.is_available() or (table is not None and table < LARGE_TABLE):
            return torch.device("cpu")
        devices = (each.device for each in module.parameters()) if isinstance(module, torch.nn.Module) else ()
        return next((each for each in devices if each.type == "cuda"), torch.device("cuda"))
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device '{name}' is not available: PyTorch sees {torch.cuda.device_count()} CUDA devices. "
            "Use device=cpu or auto."
        )
    return device
