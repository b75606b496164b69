"""Moved."""

from rpgpd_torch.sources.fingerprint import Fingerprint, as_literals

__all__ = ["Fingerprint", "as_literals"]
