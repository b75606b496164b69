"""Pretrained models for some parts of an observation, and built-in features for the others, side by side."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor, nn

from rpgpd_torch.errors import InputError, suggest
from rpgpd_torch.models.built_in import CNN, OnNumbers
from rpgpd_torch.models.encoder import Encoder, once_each
from rpgpd_torch.models.hugging_face import HuggingFace
from rpgpd_torch.models.inputs import CLIP
from rpgpd_torch.spaces.leaves import Leaf
from rpgpd_torch.spaces.observations import Rows


class SoftNumbers(OnNumbers):
    """Standardised numbers, squeezed where others are clipped: frozen features keep the first batch's statistics."""

    def forward(self, rows: Tensor) -> Tensor:
        standardise = self.numbers.standardise
        return CLIP * ((self.numbers.raw(rows) - standardise.shift) * standardise.gain / CLIP).asinh()


class Joined(Encoder):
    """The features of each model in turn, and then those of the other leaves: a CNN's if any is a picture.

    Args:
        models: By the position of the leaf that each reads. Its own `rows` are that leaf alone.
        is_new: Whether the built-in part is yet to be learnt, and does not come from an earlier run.

    Attributes:
        leaves: Those that each of the `parts` reads.
        fixed: For each part, whether an embedding holds its features.
        sizes: How much of an embedding belongs to each part.
    """

    def __init__(self, rows: Rows, models: dict[int, HuggingFace], width: int, is_new: bool = True) -> None:
        super().__init__(rows, width)
        self.models, self.is_new, self.leaves = models, is_new, [[rows.leaves[at]] for at in models]
        self.parts: Any = nn.ModuleList(models.values())
        if others := [leaf for leaf in rows.of_state if [leaf] not in self.leaves]:
            rest = Rows(spaces.Dict([(_key(leaf), leaf.space) for leaf in others]))
            self.parts.append((CNN if rest.pictures else SoftNumbers)(rest, width))
            self.leaves.append(others)
        self.fixed, self.sizes = list[bool](), list[int]()

    def pretrained(self) -> list[tuple[Leaf, Any]]:
        return [(self.rows.leaves[at], each) for at, each in self.models.items()]

    def describe(self) -> dict[str, Any]:
        models = [[at, each.describe()] for at, each in self.models.items()]
        return {"kind": "joined", "models": models, "width": self.width, "is_new": self.is_new}

    def train_parts(self, trained: list[list[nn.Parameter]]) -> list[nn.Parameter]:
        """Return the parameters that are trained, given those of each model. A new CNN is always among them."""
        self.fixed = [not each for each in trained]
        if len(self.parts) > len(trained):
            self.fixed.append(False)
            trained = [*trained, list(self.parts[-1].parameters()) if self.is_new or any(trained) else []]
        self.splits = any(self.fixed) or any(each.splits for each in self.parts)
        with torch.no_grad():
            self.sizes = [each.shape[1] for each in self._fronts(torch.zeros(1, self.rows.width, device="cpu"))]
        return [each for part in trained for each in part]

    def observe(self, rows: Tensor) -> bool:
        return self.parts[-1].observe(self._columns(rows)[-1])

    def forward(self, rows: Tensor) -> Tensor:
        return torch.cat(list(map(once_each, self.parts, self._columns(rows))), dim=1)

    def front(self, rows: Tensor) -> Tensor:
        return torch.cat(self._fronts(rows), dim=1) if self.splits else rows

    def back(self, embeddings: Tensor) -> Tensor:
        if not self.splits:
            return self(embeddings)
        pieces = zip(self.parts, self.fixed, embeddings.split(self.sizes, dim=1), strict=True)
        return torch.cat([each if fixed else once_each(part.back, each) for part, fixed, each in pieces], dim=1)

    def from_tokens(self, rows: Tensor, tokens: Iterator[Tensor]) -> Tensor:
        pieces = zip(self.parts, self._columns(rows), strict=True)
        return torch.cat([part.from_tokens(each, tokens) for part, each in pieces], dim=1)

    def _fronts(self, rows: Tensor) -> list[Tensor]:
        pieces = zip(self.parts, self.fixed, self._columns(rows), strict=True)
        return [once_each(part if fixed else part.front, each).float() for part, fixed, each in pieces]

    def _columns(self, rows: Tensor) -> list[Tensor]:
        return [torch.cat([rows[:, leaf.columns] for leaf in each], dim=1) for each in self.leaves]


def fetch_encoder(
    names: str | Mapping[str, str], rows: Rows, width: int, image_size: int | None, max_tokens: int | None
) -> HuggingFace | Joined:
    """Load the Hugging Face models that `names` gives for parts of the observation, or for its one text or image."""
    readable = {_key(leaf): leaf for leaf in rows.of_state if leaf.is_text or leaf.is_image}
    if not readable:
        raise InputError(f"a Hugging Face model takes an image or a Text, but the observation space is {rows.space}.")
    if isinstance(names, str):
        likely = [key for key, leaf in readable.items() if leaf.is_text or leaf in rows.pictures] or list(readable)
        if len(likely) > 1:
            raise InputError(
                f"pretrained: the observation has several texts or images ({', '.join(likely)}). Say which the model "
                f"is for, as in pretrained={{{likely[0]!r}: {names!r}}}."
            )
        names = {likely[0]: names}
    elif "" in readable and len(names) == 1:
        # A table's only observed column has no key.
        names = {"": next(iter(names.values()))}
    for key in sorted(names.keys() - readable.keys()):
        raise InputError(
            f"pretrained: the observation has no text or image '{key}'. It has {', '.join(readable) or 'only itself'}."
            f"{suggest(key, readable)}"
        )
    if len(rows.of_state) == 1:
        return HuggingFace.fetch(names[_key(rows.of_state[0])], rows, image_size, max_tokens)
    models = {
        rows.leaves.index(leaf): HuggingFace.fetch(names[key], Rows(leaf.space), image_size, max_tokens)
        for key, leaf in readable.items()
        if key in names
    }
    return Joined(rows, models, width)


def _key(leaf: Leaf) -> str:
    return ".".join(map(str, leaf.path))
