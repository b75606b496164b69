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
    "evaluation mode. The certified policy would not be the one that is saved. Make its noise, dropout, masking or "
    "running statistics depend on self.training."
)
_DEPENDS_ON_BATCH = (
    "features: an observation's features depend on the others in its batch, as under batch normalisation without "
    "running statistics. The policy would act otherwise alone than when it was certified."
)


@torch.no_grad()
def require_repeatable(encoder: Encoder, observations: np.ndarray, device: torch.device) -> None:
    """Refuse an encoder whose features of these encoded observations are random, or depend on other ones."""
    rows = torch.as_tensor(np.unique(observations, axis=0), device=device)
    half, buffers = len(rows) // 2, copy.deepcopy(list(encoder.buffers()))
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        first = encoder(rows).clone()
        if not first.isfinite().all():
            return  # Training names this fault.
        try:
            part = encoder(rows[half:]).clone()
        except ValueError as error:  # Batch normalisation refuses a single row.
            raise InputError(f"{_DEPENDS_ON_BATCH} {error}") from error
        is_random = _differ(first[half:], part, SAME_BATCH) and _differ(first, encoder(rows), SAME_BATCH)
    if is_random or not all(map(torch.equal, buffers, encoder.buffers())):
        raise InputError(_RANDOM)
    if _differ(first[half:], part, OTHER_BATCH):
        raise InputError(_DEPENDS_ON_BATCH)


def _differ(first: Tensor, second: Tensor, tolerance: float) -> bool:
    return not (first - second).abs().max() <= tolerance * first.abs().max()
