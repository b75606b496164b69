"""Reinforcement learning under budgets: one policy, with evidence that it keeps them."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rpgpd_torch.agent import RPGPD
    from rpgpd_torch.certification.certificate import Certificate
    from rpgpd_torch.constraints import Constraint
    from rpgpd_torch.data.reading import read_logs
    from rpgpd_torch.data.rows import read_rows
    from rpgpd_torch.errors import InputError
    from rpgpd_torch.finite.cmdp import FiniteCMDP
    from rpgpd_torch.monitoring.monitor import Monitor
    from rpgpd_torch.policy.file import load_policy
    from rpgpd_torch.runs.judging import certify
    from rpgpd_torch.spaces.simplex import Simplex

__all__ = [
    "RPGPD",
    "Certificate",
    "Constraint",
    "FiniteCMDP",
    "InputError",
    "Monitor",
    "Simplex",
    "certify",
    "load_policy",
    "read_logs",
    "read_rows",
]

# The module of each name. It is imported on first use, so that the command can answer before PyTorch loads.
_MODULES = {
    "RPGPD": "agent",
    "Certificate": "certification.certificate",
    "Constraint": "constraints",
    "FiniteCMDP": "finite.cmdp",
    "InputError": "errors",
    "Monitor": "monitoring.monitor",
    "Simplex": "spaces.simplex",
    "certify": "runs.judging",
    "load_policy": "policy.file",
    "read_logs": "data.reading",
    "read_rows": "data.rows",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    if name in ("critic", "tasks", "theory"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
