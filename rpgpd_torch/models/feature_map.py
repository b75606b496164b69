"""An encoder in training: which of it is frozen, and the cache of that part."""

import copy
import hashlib
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.arrays import beside
from rpgpd_torch.errors import InputError
from rpgpd_torch.models.encoder import Custom, Encoder, once_each
from rpgpd_torch.models.hugging_face import HuggingFace
from rpgpd_torch.models.inputs import Queue, by_frame
from rpgpd_torch.models.joined import Joined
from rpgpd_torch.spaces.observations import Rows

CACHE_BYTES = 256_000_000
CACHE_ENTRIES = 100_000
# The most observations that pass through an encoder at once outside training, by the size of their embeddings.
CHUNK_ROWS = 4096
CHUNK_NUMBERS = 2_000_000

# Relative to the features' size. Rounding differs between batch sizes, most of all in TensorFloat-32.
SAME_BATCH = 1e-4
OTHER_BATCH = 1e-2

TEXT_IS_CUT = (
    "{cut:,} of the {texts:,} texts so far are cut to {max_tokens:,} tokens, on the {side}. The longest has "
    "{longest:,}. The policy does not see the rest. Shorten the texts, raise max_tokens if you set it, or use a model "
    "that reads more."
)
_RANDOM = (
    "features: the module gives other features each time for the same observations, or changes its buffers, even in "
    "evaluation mode. The certified policy would not be the one that is saved. Keep no state between calls, and make "
    "noise, dropout, masking or running statistics depend on self.training."
)
_DEPENDS_ON_BATCH = (
    "features: an observation's features depend on the others in its batch, as under batch normalisation without "
    "running statistics. The policy would act otherwise alone than when it was certified."
)


def chunks(rows: Tensor) -> tuple[Tensor, ...]:
    return rows.split(max(min(CHUNK_ROWS, CHUNK_NUMBERS // rows.shape[1:].numel()), 1))


class FeatureMap(nn.Module):
    """Maps embeddings to features. An embedding is what the encoder's frozen part makes of an observation.

    The encoder is always in evaluation mode, so dropout and batch norm cannot make the policy that acts
    differ from the one that is evaluated.

    Args:
        mixed: Whether the encoder runs in bfloat16 where PyTorch deems that safe. Its weights stay in float32. A policy
            holds the encoder and not this map, so it is certified, deployed and exported in float32.

    Attributes:
        trained: The parameters that move once the map is not `frozen`.
    """

    def __init__(self, encoder: Encoder, trained: list[nn.Parameter], *, frozen: bool, mixed: bool = False) -> None:
        super().__init__()
        self.encoder, self.trained, self.frozen = encoder.eval(), trained, frozen
        self.queue, self.calibrated, self.mixed = Queue(encoder.rows), False, mixed

    @property
    def has_front(self) -> bool:
        return self.frozen or self.encoder.splits

    @property
    def is_costly(self) -> bool:
        """Whether the encoder may be of any size, as the built-in ones are not."""
        return isinstance(self.encoder, Custom | HuggingFace | Joined)

    def fork(self) -> "FeatureMap":
        """Return a copy that trains apart. Weights that never move are shared, since they can be most of a model."""
        return copy.deepcopy(self, {id(each): each for each in set(self.parameters()) - set(self.trained)})

    def become(self, other: "FeatureMap") -> None:
        """Take the weights and the state of a map that this one was forked from."""
        self.load_state_dict(other.state_dict())
        self.frozen, self.calibrated = other.frozen, other.calibrated

    def codes(self, rows: Tensor) -> Tensor:
        """Return the embeddings. With no frozen part, those are the observations themselves."""
        if not self.has_front:
            return rows
        return self.queue.insert(self._run(self.encoder if self.frozen else self.encoder.front, rows), rows)

    def forward(self, embeddings: Tensor) -> Tensor:
        if self.has_front:
            embeddings = self.queue.remove(embeddings)
        return embeddings if self.frozen else by_frame(partial(self._run, self.encoder.back), embeddings)

    @torch.no_grad()
    def evaluate(self, embeddings: Tensor) -> Tensor:
        def in_chunks(embeddings: Tensor) -> Tensor:
            return torch.cat([self(each) for each in chunks(embeddings)])

        return in_chunks(embeddings) if self.frozen else self._once_each(in_chunks, embeddings)

    def observe(self, rows: Tensor) -> bool:
        """Update the encoder's normalisation, which a frozen one does only once; return whether it changed."""
        changed = not (self.frozen and self.calibrated) and self.encoder.observe(rows)
        self.calibrated = True
        return changed

    def _run(self, part: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        if not self.mixed:
            return self._once_each(part, rows)
        with torch.autocast(rows.device.type, torch.bfloat16):
            return self._once_each(part, rows).float()

    def _once_each(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        """Skip repeated rows, unless a user's module takes statistics from them, or is too small to make a GPU wait."""
        if isinstance(self.encoder, Custom) and (self.encoder.treatment.new_layers or not rows.is_cpu):
            return function(rows)
        return once_each(function, rows) if self.is_costly else function(rows)


class EmbeddingCache:
    """Passes each distinct observation through the frozen part once. When full, it starts again."""

    def __init__(self, features: FeatureMap, device: torch.device) -> None:
        self.features, self.device = features, device
        self.clear()

    def clear(self) -> None:
        self.positions: dict[bytes, int] = {}
        self.table: Tensor | None = None

    @property
    def digests(self) -> np.ndarray:
        return np.frombuffer(b"".join(self.positions), np.uint8).reshape(-1, 16)

    @digests.setter
    def digests(self, digests: np.ndarray) -> None:
        self.positions = {each.tobytes(): position for position, each in enumerate(digests)}

    @torch.no_grad()
    def __call__(self, rows: np.ndarray) -> Tensor:
        if not self.features.has_front:
            return torch.as_tensor(rows, device=self.device)
        # A batched simulator's observations may be stored by column.
        read = np.ascontiguousarray(rows)[:, self.features.encoder.columns]
        digests = [hashlib.blake2b(row, digest_size=16).digest() for row in read]
        unseen = {digest: row for row, digest in enumerate(digests) if digest not in self.positions}
        if unseen and self.table is not None:
            most = min(CACHE_ENTRIES, CACHE_BYTES // (4 * self.table.shape[1]))
            if len(self.positions) + len(unseen) > most:
                self.clear()
                return self(rows)
        if unseen:
            fresh = torch.as_tensor(rows[list(unseen.values())], device=self.device)
            self._add(list(unseen), torch.cat([self.features.codes(each) for each in chunks(fresh)]))
        assert self.table is not None
        found = self.table[torch.as_tensor([self.positions[each] for each in digests], device=self.device)]
        queue = self.features.queue
        # The same image or text may have come with another queue.
        return queue.insert(queue.remove(found), beside(rows, found)) if queue.size else found

    def _add(self, digests: list[bytes], embeddings: Tensor) -> None:
        start, end = len(self.positions), len(self.positions) + len(digests)
        if self.table is None or end > len(self.table):
            larger = embeddings.new_zeros(end + end // 4, embeddings.shape[1])
            if self.table is not None:
                larger[:start] = self.table[:start]
            self.table = larger
        self.table[start:end] = embeddings
        self.positions.update(zip(digests, range(start, end), strict=True))


class TrainingEmbedder:
    """Turns training's observations into embeddings, and meanwhile updates and unfreezes the feature maps.

    Args:
        maps: Every feature map that reads the embeddings.
        unfreeze_after: The number of steps after which frozen maps start to train.

    Attributes:
        lengths: Over all tokenizers: the number of texts seen, of those that were cut, and the tokens of the longest.
    """

    def __init__(self, cache: EmbeddingCache, maps: Sequence[FeatureMap], unfreeze_after: int | None) -> None:
        self.cache, self.maps, self.unfreeze_after = cache, maps, unfreeze_after
        self.steps_seen, self.has_told_of_cuts = 0, False
        self.lengths: np.ndarray | None = None

    def observe(self, rows: np.ndarray, rescale: bool) -> bool:
        """Take in a batch's observations; return whether the embeddings made so far are now void."""
        due = self.unfreeze_after is not None and self.steps_seen >= self.unfreeze_after
        unfreezing = due and self.maps[0].frozen
        if unfreezing:
            for each in self.maps:
                each.frozen = False
            # Embeddings so far are the whole encoder's output, and cannot be trained through.
            self.cache.clear()
        self.steps_seen += len(rows)
        for leaf, model in self.maps[0].encoder.text_models():
            texts, cut, longest = (0, 0, 0) if self.lengths is None else self.lengths
            found = model.tokens.lengths(Rows.texts(torch.as_tensor(rows[:, leaf.columns])))
            self.lengths = np.array([texts + len(found), cut + sum(found > model.tokens.limit), max(longest, *found)])
        if rescale:
            on_device = torch.as_tensor(rows, device=self.cache.device)
            for each in self.maps:
                if each.observe(on_device) and each.frozen:
                    self.cache.clear()
        return unfreezing

    def figures(self) -> dict[str, Any]:
        """Return how much of training's text a Hugging Face model could not read, for a run's summary."""
        if self.lengths is None:
            return {}
        model = min((each for _, each in self.maps[0].encoder.text_models()), key=lambda each: each.tokens.limit)
        figures = dict(zip(("texts", "cut", "longest"), self.lengths.tolist(), strict=True))
        return {"cut_text": figures | {"max_tokens": model.preparation["tokens"], "side": model.tokens.side}}

    def tell_of_cuts(self) -> None:
        if not self.has_told_of_cuts and (figures := self.figures().get("cut_text")) and figures["cut"]:
            self.has_told_of_cuts = True
            warnings.warn(TEXT_IS_CUT.format(**figures), stacklevel=1)

    def codes(self, rows: np.ndarray) -> Tensor:
        return self.cache(rows)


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
