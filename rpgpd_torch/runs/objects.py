"""Moved."""

from rpgpd_torch.runs.opening import open_constraints, open_problem

__all__ = ["open_constraints", "open_problem"]
