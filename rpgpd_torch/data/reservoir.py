"""A uniform sample of a stream of rows, in bounded memory."""

import numpy as np
import torch
from torch import Tensor


class Reservoir:
    """Each row draws a random key, and the `size` rows with the largest keys stay.

    Attributes:
        count: How many rows were added in all.
    """

    def __init__(self, size: int, generator: torch.Generator) -> None:
        self.size, self.generator, self.count = size, generator, 0
        self.rows = self.keys = torch.zeros(0, device="cpu")

    def add(self, rows: Tensor, positions: np.ndarray) -> None:
        """Add the rows at these positions."""
        rows = rows[torch.as_tensor(positions, device=rows.device)]
        keys = torch.rand(len(rows), generator=self.generator, device=rows.device)
        if self.count:
            rows, keys = torch.cat([self.rows, rows]), torch.cat([self.keys, keys])
        self.keys, kept = keys.topk(min(self.size, len(keys)), sorted=False)
        self.rows, self.count = rows[kept], self.count + len(positions)
