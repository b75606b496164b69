"""Moved."""

from rpgpd_torch.runs.opening import open_controller

__all__ = ["open_controller"]
