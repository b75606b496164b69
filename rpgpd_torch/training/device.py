"""From the `device` setting to a device that exists."""

import torch

from rpgpd_torch.errors import InputError


def choose_device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device '{name}' is not available: PyTorch sees {torch.cuda.device_count()} CUDA devices. "
            "Use device=cpu or auto."
        )
    return device
