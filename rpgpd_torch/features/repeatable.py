"""Checking that features are a function of the observation, as a saved policy's must be."""

import copy

import numpy as np
import torch
from torch import Tensor

from rpgpd_torch.errors import InputError
from rpgpd_torch.features.encoder import Encoder

# Relative to the features' size. Rounding differs between batch sizes, most of all in TensorFloat-32.
SAME_BATCH, OTHER_BATCH = 1e-4, 1e-2

_RANDOM = (
    "features: the module gives other features each time for the same observations, or changes its buffers, even in "
    "evaluation mode. The certified policy would not be the one that is saved. Keep no state between calls, and make "
    "noise, dropout, masking or running statistics depend on self.training."
)
_DEPENDS_ON_BATCH = (
    "features: an observation's features depend on the others in its batch, as under batch normalisation without "
    "running statistics. The policy would act otherwise alone than when it was certified."
)


@torch.no_grad()
def require_repeatable(
    encoder: Encoder, observations: np.ndarray, device: torch.device, before: Tensor | None
) -> Tensor:
    """Return the features of these encoded observations. Refuse them if they are random, depend on the others in the
    batch, or are no longer what an earlier call returned. State may be kept by batch size, so each size runs twice."""
    rows = torch.as_tensor(np.unique(observations, axis=0), device=device)
    buffers = copy.deepcopy(list(encoder.buffers()))
    parts: list[Tensor] = []
    with torch.random.fork_rng(devices=[rows.device] if rows.device.type == "cuda" else []):
        for start in dict.fromkeys([0, len(rows) // 2, len(rows) - 1]):
            try:
                features, again = (encoder(rows[start:].clone()).clone() for _ in range(2))
            except ValueError as error:  # Batch normalisation refuses a single row.
                if not parts:
                    raise
                raise InputError(f"{_DEPENDS_ON_BATCH} {error}") from error
            if not features.isfinite().all():
                return features  # Training names this fault.
            if _differ(features, again, SAME_BATCH) or not all(map(torch.equal, buffers, encoder.buffers())):
                raise InputError(_RANDOM)
            parts.append(features)
    if any(_differ(parts[0][-len(each) :], each, OTHER_BATCH) for each in parts):
        raise InputError(_DEPENDS_ON_BATCH)
    if before is not None and _differ(before, parts[0], SAME_BATCH):
        raise InputError(_RANDOM)
    return parts[0]


def _differ(first: Tensor, second: Tensor, tolerance: float) -> bool:
    return not (first - second).abs().max() <= tolerance * first.abs().max()
