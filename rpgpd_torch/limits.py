"""Refusing, before anything is allocated, a problem that memory cannot hold."""

import psutil

from rpgpd_torch.errors import InputError


def require_memory(needed: float, subject: str, advice: str) -> None:
    """`needed` is in bytes."""
    limit = psutil.virtual_memory().total
    if needed > limit:
        raise InputError(
            f"{subject} would need about {needed / 1e9:,.0f} GB, more than the limit: this machine's "
            f"{limit / 1e9:,.0f} GB of memory. {advice}"
        )
