"""Regression targets that look several steps ahead, on or off the policy."""

import torch
from torch import Tensor


def following(values: Tensor, steps: int = 1) -> Tensor:
    """Return each row's `steps`-th successor, with zeros past the end."""
    return torch.cat([values[steps:], torch.zeros_like(values[:steps])])


def traced_errors(errors: Tensor, links: Tensor, longest: int) -> Tensor:
    """Solve x[t] = errors[t] + links[t] · x[t + 1] in log2(`longest`) tensor steps, rather than one per stage.

    Args:
        errors: `[row, component]`.
        links: `[row, 1]`, zero at least once in every `longest` rows.
    """
    reach = 1
    while reach < min(longest, len(errors)):
        errors = torch.addcmul(errors, links, following(errors, reach))
        links = links * following(links, reach)
        reach *= 2
    return errors
