"""The names that the driver imports from here."""

from rpgpd_torch.algorithms.rollouts import Allowance, Spent

__all__ = ["Allowance", "Spent"]
