"""The built-in feature maps: the numbers themselves, their bins, an MLP, random Fourier features and a CNN."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from rpgpd_torch.errors import InputError
from rpgpd_torch.models.encoder import Encoder
from rpgpd_torch.models.inputs import Standardise, dense
from rpgpd_torch.spaces.columns import Quantity
from rpgpd_torch.spaces.leaves import Leaf
from rpgpd_torch.spaces.observations import Rows

TEXT_BUCKETS = 512
FOURIER_FEATURES = 512
MOST_CATEGORIES = 20_000
# The most bins of one column and of all together, and the size of the standardised numbers beside them.
BINS = 128
ALL_BINS = 2048
BESIDE_BINS = 0.3


class Categories(nn.Module):
    """One-hot vectors of each entry, side by side."""

    def __init__(self, leaf: Leaf) -> None:
        super().__init__()
        lowest, counts = (each.tolist() for each in leaf.levels() or ())
        self.width = sum(counts)
        if self.width > MOST_CATEGORIES:
            raise InputError(
                f"{leaf.name} has {self.width:,} categories, more than the built-in features' limit of "
                f"{MOST_CATEGORIES:,}. Give a module with an nn.Embedding as features."
            )
        pairs = [(entry, lowest[entry] + step) for entry, count in enumerate(counts) for step in range(count)]
        columns = torch.tensor(pairs, device="cpu").T
        self.entry, self.value = (nn.Buffer(each.clone(), persistent=False) for each in columns)

    def forward(self, values: Tensor) -> Tensor:
        spread = values if values.shape[1] == 1 else values.index_select(1, self.entry)
        return (spread == self.value).float()


class CharacterGrams(nn.Module):
    """Hashed counts of single characters, pairs and triples."""

    def forward(self, points: Tensor) -> Tensor:
        points, length = points.long(), points.shape[1]
        padded = nn.functional.pad(points, (0, 2))
        counts = torch.zeros(points.shape[0], TEXT_BUCKETS, device=points.device)
        code = torch.zeros_like(points)
        for shift in range(3):
            code = (code * 8191 + padded[:, shift : shift + length] * 131 + shift) % 1_000_003
            counts = counts.scatter_add(1, code % TEXT_BUCKETS, (points > 0).float())
        return counts


class Numbers(nn.Module):
    """Some leaves of the observations as one standardised vector."""

    def __init__(self, rows: Rows, leaves: Sequence[Leaf]) -> None:
        super().__init__()
        self.columns, self.parts, self.width = [leaf.columns for leaf in leaves], nn.ModuleList(), 0
        for leaf in leaves:
            if leaf.is_categorical:
                self.parts.append(categories := Categories(leaf))
                self.width += categories.width
            else:
                self.parts.append(CharacterGrams() if leaf.is_text else nn.Identity())
                self.width += TEXT_BUCKETS if leaf.is_text else leaf.width
        self.as_given = len(leaves) == len(rows.leaves) and all(isinstance(each, nn.Identity) for each in self.parts)
        self.standardise = Standardise(self.width)

    def raw(self, rows: Tensor) -> Tensor:
        if self.as_given:
            return rows.float()
        parts = [part(rows[:, columns].float()) for part, columns in zip(self.parts, self.columns, strict=True)]
        return torch.cat(parts, dim=1) if parts else rows[:, :0].float()

    def forward(self, rows: Tensor) -> Tensor:
        return self.standardise(self.raw(rows))

    def observe(self, rows: Tensor) -> None:
        if self.width:
            self.standardise.observe(self.raw(rows))


class OnNumbers(Encoder):
    """An encoder that starts from the standardised numbers of the observation."""

    def __init__(self, rows: Rows, width: int) -> None:
        super().__init__(rows, width)
        self.numbers = Numbers(rows, rows.of_state)

    def observe(self, rows: Tensor) -> bool:
        self.numbers.observe(rows)
        return True


class Plain(OnNumbers):
    """The numbers themselves, for a head that has the layers."""

    kind = "numbers"

    def forward(self, rows: Tensor) -> Tensor:
        return self.numbers(rows)


class MLP(OnNumbers):
    kind = "mlp"

    def __init__(self, rows: Rows, width: int) -> None:
        super().__init__(rows, width)
        self.first, self.second = dense(self.numbers.width, width), dense(width, width)

    def forward(self, rows: Tensor) -> Tensor:
        return self.second(self.first(self.numbers(rows)).relu_()).relu_()


class Fourier(OnNumbers):
    """Cosines of fixed random projections, at length scales from the data's whole spread to a tenth of it."""

    kind = "fourier"

    def __init__(self, rows: Rows, width: int) -> None:
        super().__init__(rows, width)
        scales = torch.logspace(-0.5, 0.5, FOURIER_FEATURES, device="cpu") / math.sqrt(self.numbers.width)
        self.frequencies = nn.Buffer(scales * torch.randn(self.numbers.width, FOURIER_FEATURES, device="cpu"))
        self.phases = nn.Buffer(2 * math.pi * torch.rand(FOURIER_FEATURES, device="cpu"))

    def forward(self, rows: Tensor) -> Tensor:
        return torch.addmm(self.phases, self.numbers(rows), self.frequencies).cos()


class Bins(OnNumbers):
    """The numbers, and for each column of quantities a ramp from 0 to 1 across each of its bins.

    A linear model of those is piecewise linear in the column, with steps as sharp as a tree's (Gorishniy, Rubachev and
    Babenko, 2022). The bins follow from the first observations.
    """

    kind = "bins"

    def __init__(self, rows: Rows, width: int) -> None:
        super().__init__(rows, width)
        self.binned = [leaf.columns.start for leaf in rows.of_state if isinstance(leaf.space, Quantity)]
        bins = min(BINS, ALL_BINS // max(len(self.binned), 1))
        self.edges = nn.Buffer(torch.zeros(len(self.binned), 1 + bins, device="cpu"))

    def observe(self, rows: Tensor) -> bool:
        for column, edges in zip(self.binned, self.edges, strict=True) if not self.edges.any() else ():
            # Rows and distinct values count equally, or one common value would take nearly all the edges.
            values, counts = rows[:, column].unique(return_counts=True)
            shares = (counts / len(rows) + 1 / len(values)).cumsum(0) / 2
            if len(values) > len(edges):
                wanted = torch.linspace(0, 1, len(edges), device=rows.device)
                values = values[torch.searchsorted(shares, wanted).clamp(max=len(values) - 1)].unique()
            edges[:], edges[: len(values)] = values[-1], values
        return super().observe(rows)

    def forward(self, rows: Tensor) -> Tensor:
        if not self.binned:
            return self.numbers(rows)
        widths = self.edges[:, 1:] - self.edges[:, :-1]
        ramps = (rows[:, self.binned, None] - self.edges[:, :-1]) * torch.where(widths > 0, 1 / widths, 0.0)
        return torch.cat([BESIDE_BINS * self.numbers(rows), ramps.clamp_(0, 1).flatten(1)], dim=1)


def channels_first(images: Tensor) -> Tensor:
    """Return `[n, channel, height, width]` as floats. The channel axis is the shorter of the first and last."""
    if images.ndim == 5:  # The frames of a stack are laid side by side, as channels.
        frames = channels_first(images.flatten(0, 1))
        return frames.reshape(images.shape[0], images.shape[1] * frames.shape[1], *frames.shape[2:])
    if images.ndim == 3:
        return images[:, None].float()
    return (images.permute(0, 3, 1, 2) if images.shape[3] <= images.shape[1] else images).float()


def image_shape(leaf: Leaf) -> torch.Size:
    """Return its channels, height and width."""
    return channels_first(torch.empty(0, *leaf.shape, device="cpu")).shape[1:]


class CNN(Encoder):
    """Convolutions halve each image until it is at most 6 across. Other leaves join at the dense layer.

    Args:
        positions: Of the leaves that are images. By default the pictures or, if there are none, all of that shape.
    """

    def __init__(self, rows: Rows, width: int, positions: list[int] | None = None) -> None:
        super().__init__(rows, width)
        images = rows.pictures or [leaf for leaf in rows.of_state if leaf.is_image or leaf.is_stack]
        self.positions = [rows.leaves.index(leaf) for leaf in images] if positions is None else positions
        if not self.positions:
            raise InputError(
                f"features 'cnn' needs an image of at least 8x8, but the observation space is {rows.space}."
            )
        self.images = [rows.leaves[at] for at in self.positions]
        others = [leaf for leaf in rows.of_state if leaf not in self.images]
        self.numbers = Numbers(rows, others) if others else None
        self.standardise, self.stacks = nn.ModuleList(), nn.ModuleList()
        joined = self.numbers.width if self.numbers else 0
        for channels, *size in map(image_shape, self.images):
            self.standardise.append(Standardise(channels))
            stack = nn.Sequential()
            while max(size) > 6:
                outputs = min(16 << len(stack) // 2, 64)
                stack.append(layer := nn.Conv2d(channels, outputs, 3, stride=2, padding=1, device="cpu"))
                stack.append(nn.ReLU())
                nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
                channels, size = outputs, [(each + 1) // 2 for each in size]
            self.stacks.append(stack)
            joined += channels * math.prod(size)
        self.join = dense(joined, 2 * width)

    def describe(self) -> dict[str, Any]:
        return {"kind": "cnn", "width": self.width, "images": self.positions}

    def observe(self, rows: Tensor) -> bool:
        # A few hundred images settle a mean per channel, and all of them at once could exhaust memory.
        for standardise, pixels in zip(self.standardise, self._pixels(rows[:: len(rows) // 256 + 1]), strict=True):
            assert isinstance(standardise, Standardise)
            standardise.observe(pixels.flatten(0, 2))
        if self.numbers is not None:
            self.numbers.observe(rows)
        return True

    def forward(self, rows: Tensor) -> Tensor:
        columns = zip(self.standardise, self.stacks, self._pixels(rows), strict=True)
        parts = [stack(standardise(pixels).permute(0, 3, 1, 2)).flatten(1) for standardise, stack, pixels in columns]
        if self.numbers is not None:
            parts.append(self.numbers(rows))
        return self.join(torch.cat(parts, dim=1)).relu()

    def _pixels(self, rows: Tensor) -> list[Tensor]:
        return [channels_first(leaf.part_of(rows)).permute(0, 2, 3, 1) for leaf in self.images]


BUILT_IN: dict[str, type[OnNumbers | CNN]] = {
    "numbers": Plain,
    "mlp": MLP,
    "bins": Bins,
    "fourier": Fourier,
    "cnn": CNN,
}
