"""The critic on rows: a logistic regression of each target, whose members each leave out one fold."""

import copy
import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.algorithms.neural.actor import new_norms
from rpgpd_torch.algorithms.neural.optimiser import Optimiser
from rpgpd_torch.algorithms.rows import constants
from rpgpd_torch.algorithms.rows.targets import Targets
from rpgpd_torch.algorithms.settings import NetworkSettings
from rpgpd_torch.arrays import beside
from rpgpd_torch.data.split import mixed
from rpgpd_torch.errors import require_memory
from rpgpd_torch.models.built_in import Bins
from rpgpd_torch.models.encoder import fitting
from rpgpd_torch.models.feature_map import CHUNK_NUMBERS, EmbeddingCache, FeatureMap, TrainingEmbedder
from rpgpd_torch.models.values import Ensemble, ValueHead
from rpgpd_torch.sources.decisions import Decisions
from rpgpd_torch.streams import Stream, stream, torch_generator

# The most rows that pass through costly features at once, and through the heads.
COSTLY_PIECE = 64
PIECE = 4096
# About the most numbers of observations from which statistics are taken.
MEASURED_NUMBERS = 10_000_000


class Fit(NamedTuple):
    rows: int
    curves: dict[str, float]


class Check(NamedTuple):
    """The members that have the least validation loss, which is a mean squared error, and their predictions."""

    ensemble: Ensemble
    validation_loss: float
    training_loss: float
    validated: Tensor
    shown: Tensor


class RowCritic:
    """Rows are given by their positions among those to learn from. A checkpoint holds none of them.

    On frozen features every row is fitted by some members, and validates those that leave it out. Trained features are
    shared by all, so there one member leaves out one fold.

    Attributes:
        fold: `[row]`. The rows of a unit are in one.
        fitted, validation, shown: The rows that some member fits, that one leaves out, and that are shown as training.
        priors: `[target]`, the logits of their means.
        spreads: `[target]`, each one's variance, as a share of that of a coin with the same mean.
    """

    def __init__(
        self,
        source: Decisions,
        settings: NetworkSettings,
        features: FeatureMap,
        dim: int,
        targets: Targets,
        device: torch.device,
    ) -> None:
        self.source, self.seed, self.features, self.exclusive = source, settings.seed, features, targets.exclusive
        self.coder = TrainingEmbedder(EmbeddingCache(features, device), [features], None)
        self.targets, self.is_scaled = torch.as_tensor(targets.values, device=device), False
        self.mask = None if targets.mask is None else beside(targets.mask, self.targets)
        means = self.targets.mean(0)
        self.spreads = self.targets.var(0, correction=0) / (means * (1 - means))

        is_trained, samples = bool(features.trained), source.rows.training.samples
        ranks = np.random.default_rng(stream(self.seed, Stream.FITTING)).permutation(samples.max() + 1)[samples]
        self.plan, self.folds = constants.FROZEN, constants.FOLDS * (2 if len(samples) < constants.FEW_ROWS else 1)
        if source.logged:  # As logs grow a row keeps its fold, so a later run can go on from these members.
            ranks, self.folds = (mixed(source.rows.training.units) >> np.uint64(1)).astype(int), constants.FOLDS
        bins = features.encoder.edges[:, 1:].numel() if isinstance(features.encoder, Bins) else 0
        self.fold, penalties = ranks % self.folds, list(constants.PENALTIES_WITH_BINS if bins else constants.PENALTIES)
        if source.logged:
            self.plan, penalties = constants.LOGGED, penalties if bins else list(constants.PENALTIES_ON_LOGS)
        self.are_bins = torch.arange(dim, device=device) >= dim - bins
        self.fitted = np.arange(len(samples))
        self.validation = self.shown = ranks.argsort(kind="stable")[: constants.MOST_VALIDATION]
        if is_trained:
            self.plan = constants.FINE_TUNED if settings.pretrained else constants.FROM_NOTHING
            self.fold, self.folds, penalties = ranks % constants.FOLDS_OF_TRAINED, 1, [constants.PENALTY_OF_TRAINED]
            self.fitted, self.validation = np.flatnonzero(self.fold), self.validation[self.fold[self.validation] == 0]
            self.shown = self.fitted[: constants.SHOWN]
        self.penalties = self.targets.new_tensor(penalties).repeat_interleave(self.folds, 0) / len(self.fitted)

        self.size = min(settings.minibatch_size, len(self.fitted))
        minibatches = np.clip(self.plan.epochs * len(self.fitted) / self.size, *self.plan.minibatches)
        self.minibatches = math.ceil(minibatches / self.plan.updates)

        self.ensemble = heads = Ensemble(dim, len(self.penalties), settings.width, len(means)).to(device)
        self.priors = means.log() if self.exclusive else means.logit()
        heads.bias.data += self.priors
        rate = settings.learning_rate * (math.sqrt(max(constants.MANY_FEATURES / dim, 1)) if is_trained else 1)
        hidden, linear = (rate * each for each in self.plan.head_rates)
        rates = dict.fromkeys([heads.hidden, heads.hidden_bias, heads.output], hidden)
        rates |= dict.fromkeys([heads.linear, heads.bias], linear * (constants.RATE_WITH_BINS if bins else 1))
        rates |= dict.fromkeys(features.trained, settings.feature_learning_rate)
        generator = torch_generator(stream(self.seed, Stream.FITTING), device)
        self.optimiser = Optimiser(rates, 1, self.size, generator, new_norms(features), decay=0.0)

    def fit(self, drawn: int, start: float, end: float) -> Fit:
        """Make one update's steps, from that `start` to that `end` of the schedule. `drawn` rows came before them."""
        if not self.is_scaled:
            self._scale()
        optimiser, minibatches = self.optimiser, self._minibatches(drawn)
        with fitting(optimiser.norms, lambda: [self._features(each) for each in minibatches[:8]]):
            for at, rows in enumerate(minibatches):
                time = start + (end - start) * (at + 0.5) / len(minibatches)
                optimiser.set_rates(min(time / constants.WARM_UP, 1 - time) if self.features.trained else 1 - time)
                optimiser.adam.zero_grad()
                with torch.enable_grad():
                    self._loss(rows).backward(inputs=optimiser.parameters)
                self._add_penalties()
                optimiser.adam.step()
        norm = nn.utils.get_total_norm([each.grad for each in optimiser.parameters if each.grad is not None])
        optimiser.adam.zero_grad()
        curves = {"learner/learning_rate": optimiser.adam.param_groups[-1]["lr"], "learner/gradient_norm": float(norm)}
        return Fit(self.size * len(minibatches), curves)

    def check(self, head: ValueHead) -> Check:
        """Predict each validation row by the members that left it out, and the shown rows by the mean of the best."""

        def of_own_fold(rows: np.ndarray) -> Tensor:
            logits = self.ensemble(self._features(rows)).unflatten(1, (-1, self.folds))
            return logits[np.arange(len(rows)), :, self.fold[rows] % self.folds]

        def loss_of(predictions: Tensor, rows: np.ndarray) -> float:
            return float(self._masked((predictions - self.targets[rows]).square() / self.spreads, rows).mean())

        def validated(penalty: int, sharpness: float) -> Tensor:
            return head.predictions(self.priors.lerp(logits[:, penalty], sharpness))

        logits, best = self._in_pieces(of_own_fold, self.validation), copy.deepcopy(head.ensemble)
        candidates = itertools.product(range(logits.shape[1]), constants.SHARPNESSES)
        losses = {each: loss_of(validated(*each), self.validation) for each in candidates}
        penalty, sharpness = min(losses, key=losses.__getitem__)
        best.take(self.ensemble, slice(penalty * self.folds, (penalty + 1) * self.folds), sharpness, self.priors)
        shown = self._in_pieces(lambda rows: head.predictions(best(self._features(rows))).mean(1), self.shown)
        return Check(best, losses[penalty, sharpness], loss_of(shown, self.shown), validated(penalty, sharpness), shown)

    def _in_pieces(self, function: Callable[[np.ndarray], Tensor], rows: np.ndarray) -> Tensor:
        order, size = self._lengths[rows].argsort(kind="stable"), PIECE if self.folds > 1 else COSTLY_PIECE
        return torch.cat(list(map(function, np.array_split(rows[order], math.ceil(len(rows) / size)))))[order.argsort()]

    def _loss(self, rows: np.ndarray) -> Tensor:
        logits, targets = self.ensemble(self._features(rows)), self.targets[rows, None]
        if self.exclusive:
            losses = -(targets * logits.log_softmax(2)).sum(2)
        else:
            losses = self._masked(
                (nn.functional.softplus(logits) - targets * logits) / self.spreads, rows[:, None]
            ).sum(2)
        is_fitted = self.fold[rows, None] != np.arange(len(self.penalties)) % self.folds
        return (losses * beside(is_fitted, losses)).mean(0).sum()

    def _masked(self, losses: Tensor, rows: np.ndarray) -> Tensor:
        return losses if self.mask is None else losses * self.mask[rows]

    def _add_penalties(self) -> None:
        heads, (squares, sizes, on_bins) = self.ensemble, self.penalties.T[..., None, None]
        gradients = {each: each.grad for each in heads.parameters() if each.grad is not None}
        by_input = squares + on_bins * self.are_bins
        gradients[heads.linear].addcmul_(by_input, heads.linear).addcmul_(sizes, heads.linear.sign())
        gradients[heads.hidden].addcmul_(constants.HIDDEN_PENALTY * (by_input + sizes), heads.hidden)
        gradients[heads.output].addcmul_(constants.HIDDEN_PENALTY * (squares + sizes), heads.output)

    def _minibatches(self, drawn: int) -> list[np.ndarray]:
        """Each epoch has its own order. Texts of like length go together, so that little is padding."""
        count, (first, start) = self.minibatches * self.size, divmod(drawn, len(self.fitted))
        randoms = [
            np.random.default_rng(stream(self.seed, Stream.FITTING, first + each))
            for each in range(math.ceil((start + count) / len(self.fitted)))
        ]
        rows = np.concatenate([each.permutation(self.fitted) for each in randoms])[start : start + count]
        if self.folds == 1:
            pools = np.arange(count) // (constants.SORTED_TOGETHER * self.size)
            rows = rows[np.lexsort([self._lengths[rows], pools])]
        return list(randoms[-1].permutation(rows.reshape(-1, self.size)))

    def _scale(self) -> None:
        """Take the statistics of the observations, and then those of their features. The rows come in a drawn order."""
        measured = self.fitted[: max(MEASURED_NUMBERS // self.source.observations.width, constants.SHOWN)]
        self.features.observe(beside(self.source.encoded(measured), self.targets))
        measured = self.shown if self.features.trained else self.fitted[: 5 * PIECE]
        self.ensemble.scale_to(self.features.evaluate(self._embeddings(measured)))
        self.is_scaled = True

    def _features(self, rows: np.ndarray) -> Tensor:
        return self.features(self._embeddings(rows))

    def _embeddings(self, rows: np.ndarray) -> Tensor:
        return self.coder.codes(self.source.encoded(rows)) if self._kept is None else self._kept[rows]

    @cached_property
    def _kept(self) -> Tensor | None:
        """Each row's embedding, unless features that are trained would need too much memory for them."""
        source, order, kept = self.source, self._lengths.argsort(kind="stable"), None
        self.coder.lengths, first = None, self.coder.codes(source.encoded(order[:1]))
        if self.folds > 1 or first.nbytes * len(order) <= constants.KEPT_BYTES:
            require_memory(2 * first.nbytes * len(order), f"the features of {len(order):,} rows", "Use fewer.")
            kept = first.new_empty(len(order), first.shape[1])
        for piece in np.array_split(order, math.ceil(len(order) * source.observations.width / CHUNK_NUMBERS)):
            self.coder.observe(encoded := source.encoded(piece), rescale=False)
            if kept is not None:
                kept[piece] = self.coder.codes(encoded)
        self.coder.cache.clear()
        return kept

    @cached_property
    def _lengths(self) -> np.ndarray:
        """The characters of each row's texts."""
        rows = self.source.rows
        texts = [rows.table[name] for name in rows.observations if rows.table[name].kind == "text"]
        lengths = [list(map(len, each.values[rows.training.rows])) for each in texts]
        return np.array(lengths, int).reshape(-1, len(rows.training)).sum(0)
