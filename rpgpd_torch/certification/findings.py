"""Moved."""

from rpgpd_torch.certification.weighted import FEWEST, deciding_risk, one_more_event, seen_span

__all__ = ["FEWEST", "deciding_risk", "one_more_event", "seen_span"]
