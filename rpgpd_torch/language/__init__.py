"""Budgets for a language model that TRL fine-tunes."""

from rpgpd_torch.errors import require_extra

require_extra("trl", "language")

from rpgpd_torch.language.budgets import Budgets  # noqa: E402

__all__ = ["Budgets"]
