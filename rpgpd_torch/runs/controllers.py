"""Moved."""

from rpgpd_torch.runs.objects import open_controller

__all__ = ["open_controller"]
