"""The names that the driver imports from here."""

from rpgpd_torch.algorithms.algorithm import Callback, Figures, Metrics, TrainingCosts, gather_metrics

__all__ = ["Callback", "Figures", "Metrics", "TrainingCosts", "gather_metrics"]
