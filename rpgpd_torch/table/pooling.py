"""Sharing data between stages.

One regression per stage wastes data on a long horizon, and one for all stages is wrong when the dynamics
depend on the step. So each pair shares its data among the stages at which it is seen to behave the same.
"""

from dataclasses import replace

import numpy as np
import torch
from einops import rearrange, repeat
from torch import Tensor

from rpgpd_torch.table.counts import TransitionCounter, TransitionCounts
from rpgpd_torch.table.regimes import Outcomes, find_regimes

# The most that a signal counts for, against a coin. One that hardly strays from its mean says more than a coin does,
# but one outlier must not say much more.
MOST_PRECISION = 16.0


def find_labels(counter: TransitionCounter) -> Tensor | None:
    """Return labels `[run, stage, pair]`, equal where stages may share data; None if all of them may."""
    labels = np.stack([find_regimes(_outcomes(counter, run)) for run in range(len(counter.visits))])
    return torch.as_tensor(labels, device=counter.visits.device) if labels.any() else None


def pool(data: TransitionCounts, labels: Tensor | None) -> TransitionCounts:
    """Give each stage the data of all stages with its label; without labels, of every stage."""

    def shared(values: Tensor, index: Tensor | None) -> Tensor:
        if index is None:
            return values.sum(1, keepdim=True)
        index = index.expand_as(values)
        return torch.zeros_like(values).scatter_add_(1, index, values).gather(1, index)

    return replace(
        data,
        counts=shared(data.counts, None if labels is None else labels[..., data.source]),
        visits=shared(data.visits, labels),
        sums=shared(data.sums, None if labels is None else labels[:, :, None]),
    )


def _outcomes(counter: TransitionCounter, run: int) -> Outcomes:
    """Describe each pair by its successor, and by each signal as a coin between the pair's two extremes.

    Unlike a Gaussian model of the signal, the coin stays calm when a rare cost lands in a thin stage.
    """
    signal, pair = (counter.highest[run] > counter.lowest[run]).nonzero(as_tuple=True)
    low, high = counter.lowest[run, signal, pair], counter.highest[run, signal, pair]
    visits, sums = counter.visits[run][:, pair], counter.sums[run][:, signal, pair]
    mean = sums.sum(0) / visits.sum(0)
    variance = counter.squares[run].sum(0)[signal, pair] / visits.sum(0) - mean.square()
    precision = ((mean - low) * (high - mean) / variance).nan_to_num(1.0).clamp(1, MOST_PRECISION)
    heads = ((sums - low * visits) / (high - low)).clamp(min=0).minimum(visits)
    coins = rearrange([heads * precision, (visits - heads) * precision], "face stage coin -> stage (coin face)")

    source, kinds = counter.transitions().source, 1 + counter.sums.shape[2]
    variable = torch.cat([source * kinds, repeat(pair * kinds + 1 + signal, "coin -> (coin 2)")])
    variable, order = variable.sort(stable=True)
    counts = torch.cat([counter.counts[run], coins], dim=1)[:, order]
    return Outcomes(*(each.cpu().numpy() for each in (counts, variable, variable // kinds, counter.visits[run])))
