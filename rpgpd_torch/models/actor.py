"""The actor. A network is inputs, then an encoder, then a head.

A policy stores a `Network` or a `LogitTable`. Their `rule` returns the fastest form for rollouts: a `NetworkActor`, a
`NumpyActor` or a `TableRule`.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.arrays import Array, beside, on_host
from rpgpd_torch.constraints import Spending
from rpgpd_torch.envs.actors import Rule
from rpgpd_torch.models.built_in import BUILT_IN, MLP
from rpgpd_torch.models.encoder import Encoder
from rpgpd_torch.models.feature_map import EmbeddingCache, FeatureMap
from rpgpd_torch.models.inputs import CLIP, LEAK, History, StagedInputs, by_frame, side_inputs
from rpgpd_torch.models.items import KEY, ItemMap
from rpgpd_torch.spaces.actions import Actions

# The most weights of a built-in network that acts from a copy on the CPU, where it is faster, beside the environments.
SMALL_NETWORK = 1_000_000


class ActorHead(nn.Module):
    """From features, stages and side inputs to logits, and to the means and scales of Gaussians. All are 0 at first.

    Args:
        horizon: None for a stationary policy.
        width: Of the hidden layer. With 0 there is none.
        history: What it remembers, if anything.
        items: The map of the actions' features, if they have any. The last layer then gives a query.

    Attributes:
        side: The number of inputs after the stage: a queue's summary, earlier actions, and the budget state.
        reads_masks: Whether the outputs depend on which places of a queue are filled.
    """

    def __init__(
        self,
        dim: int,
        horizon: int | None,
        spending: int,
        outputs: int,
        width: int,
        standardise: bool,
        history: History | None = None,
        items: ItemMap | None = None,
    ) -> None:
        super().__init__()
        self.sizes = {"dim": dim, "width": width, "standardise": standardise}
        self.history, self.items, self.frames = history or None, items, history.size if history else 1
        self.side = (items.summary_width if items else 0) + (history.width if history else 0) + spending
        self.reads_masks = items is not None and items.summary_width > 0
        # Several observations, or a queue and its state, meet only here. So this is then a whole MLP.
        depth = 3 if self.side > spending else 1
        self.hidden = StagedInputs(
            dim, horizon, self.side, standardise=standardise, frames=self.frames, width=width, depth=depth
        )
        self.output = nn.Linear(self.hidden.width, KEY if items else outputs, device="cpu")
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, features: Tensor, stages: Tensor, side: Tensor | None, rows: Tensor, masks: Array) -> Tensor:
        """Return the outputs. The `rows`, observations or embeddings, and the `masks` are only read for a queue."""
        if self.items is None:
            return self.output(self.hidden(features, stages, side))
        keys, side = self.items(rows, None if masks is None else beside(masks, rows), side)
        return keys.scores(self.output(self.hidden(features, stages, side))[:, None])[:, 0]


class Network(nn.Module):
    """The whole actor as a policy stores it: rows of raw observations, their stages and totals in, outputs out.

    Args:
        head: An `ActorHead`, or the `ValueHead` of a policy on rows.
    """

    def __init__(self, encoder: Encoder, head: Any, spending: Spending) -> None:
        super().__init__()
        self.encoder, self.head, self.spending = encoder, head, spending
        self.history, self.reads_masks = head.history, head.reads_masks

    def forward(
        self, rows: Tensor, stages: Tensor, totals: Array = None, past: Array = None, masks: Array = None
    ) -> Tensor:
        side = side_inputs(self.spending, totals, past, rows)
        return self.head(by_frame(self.encoder, rows), stages, side, rows, masks)

    def rule(self, actions: Actions, device: torch.device, cached: bool) -> Rule:
        """Return its form for rollouts, moved to `device`. If `cached`, each distinct observation is encoded once."""
        features = FeatureMap(self.to(device).encoder, [], frozen=cached)
        return NetworkActor(features, self.head, EmbeddingCache(features, device), actions, self.spending).rule()


class NetworkActor(nn.Module):
    """The network in training, on cached embeddings. It acts in rollouts itself, unless `rule` has a faster form."""

    def __init__(
        self, features: FeatureMap, head: ActorHead, cache: EmbeddingCache, actions: Actions, spending: Spending
    ) -> None:
        super().__init__()
        self.features, self.head, self.cache, self.actions, self.spending = features, head, cache, actions, spending
        self.history, self.reads_masks = head.history, head.reads_masks

    @torch.no_grad()
    def forward(self, rows: np.ndarray, stages: int | np.ndarray, totals: np.ndarray, **more: Array) -> np.ndarray:
        return self.actions.distribution(on_host(self._act(by_frame(self.cache, rows), stages, totals, **more)))

    def rule(self) -> Rule:
        encoder, head = self.features.encoder, self.head
        has_usual_head = head.sizes["width"] and not (head.sizes["standardise"] or head.history or head.items)
        if isinstance(encoder, MLP) and encoder.numbers.as_given and has_usual_head:
            return NumpyActor(encoder, self.head, self.actions, self.spending, self.on_device)
        is_built_in = type(encoder) in BUILT_IN.values()
        small = is_built_in and not self.features.has_front and sum(map(torch.numel, self.parameters())) < SMALL_NETWORK
        return self.on_cpu() if small and self.cache.device.type == "cuda" else self

    def on_cpu(self) -> "NetworkActor":
        features, head = copy.deepcopy(self.features).cpu(), copy.deepcopy(self.head).cpu()
        return NetworkActor(features, head, EmbeddingCache(features, torch.device("cpu")), self.actions, self.spending)

    def on_device(self, device: torch.device) -> Rule:
        """Return the rule for a simulator there. It has no cache, whose look-ups are on the host."""
        actor, actions, own = self, self.actions.to(device), self.head.output.weight.device
        # A user's module stays where it is, since it may hold tensors that would not move with it.
        is_built_in = type(self.features.encoder) in BUILT_IN.values()
        if own != device and is_built_in and not (self.head.items and self.head.items.is_own):
            actor, own = self.on_cpu().to(device), device

        @torch.no_grad()
        def rule(rows: Tensor, stages: int | Tensor, totals: Tensor, **more: Tensor) -> Tensor:
            embeddings = by_frame(actor.features.codes, rows.to(own))
            return actions.distribution(actor._act(embeddings, stages, totals, **more).to(device))

        return rule

    def networks(self) -> list[nn.Module]:
        encoder, head = copy.deepcopy((self.features.encoder, self.head))
        return [Network(encoder, head, self.spending).requires_grad_(False)]

    def _act(
        self, embeddings: Tensor, stages: int | Array, totals: Array, past: Array = None, masks: Array = None
    ) -> Tensor:
        stages = beside(stages, embeddings).expand(len(embeddings))
        side = side_inputs(self.spending, totals, past, embeddings)
        return self.head(self.features(embeddings), stages, side, embeddings, masks)


def _array(tensor: Tensor) -> np.ndarray:
    return on_host(tensor).copy()


class NumpyActor:
    """The built-in MLP in NumPy, for observations that are plain numbers, and features that are not normalised again.

    Args:
        on_device: Returns the same rule for tensors. It stays behind when this one is sent to a worker.
    """

    def __init__(
        self, encoder: MLP, head: ActorHead, actions: Actions, spending: Spending, on_device: Callable[..., Rule]
    ) -> None:
        self.actions, self.spending, self.on_device, hidden = actions, spending, on_device, head.hidden
        assert hidden.layer is not None
        self.shift, self.gain = _array(encoder.numbers.standardise.shift), _array(encoder.numbers.standardise.gain)
        self.layers = [(_array(each.weight.T), _array(each.bias)) for each in (encoder.first, encoder.second)]
        by_feature, by_stage, by_spending = hidden.layer.weight.T.split(hidden.sizes)
        self.by_feature, self.by_spending = _array(by_feature), _array(by_spending)
        self.stationary, self.stage_bias = hidden.stationary, _array(hidden.clock @ by_stage + hidden.layer.bias)
        self.weight, self.bias = _array(head.output.weight.T), _array(head.output.bias)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "on_device"}

    def __call__(self, rows: np.ndarray, stages: int | np.ndarray, totals: np.ndarray) -> np.ndarray:
        values = np.minimum(np.maximum((rows - self.shift) * self.gain, -CLIP), CLIP)
        for weight, bias in self.layers:
            values = values @ weight
            np.add(values, bias, out=values).clip(0, np.inf, out=values)
        values = values @ self.by_feature
        values += self.stage_bias.take(0 if self.stationary else stages, axis=0)
        if self.spending:
            values += self.spending.inputs(totals) @ self.by_spending
        return self.actions.distribution(np.maximum(values, LEAK * values, out=values) @ self.weight + self.bias)


class LogitTable(nn.Module):
    """One run's logits, `[stage, action, state]`, as a policy stores them. A stationary one has a single stage."""

    history, reads_masks = None, False

    def __init__(self, logits: Tensor, spending: Spending) -> None:
        super().__init__()
        self.logits, self.spending = nn.Parameter(logits, requires_grad=False), spending

    def forward(
        self, observations: Tensor, stages: Tensor, totals: Array = None, past: Array = None, masks: Array = None
    ) -> Tensor:
        return self.logits.mT[stages, self.spending.states(observations, totals)]

    def rule(self, actions: Actions, device: torch.device, cached: bool) -> Rule:
        return TableRule(on_host(self.logits.softmax(1).mT), self.spending)


class TableRule:
    """A table of probabilities, `[stage, state, action]`, as it acts in rollouts. Its last stage is repeated."""

    def __init__(self, table: Array, spending: Spending) -> None:
        self.table, self.spending = table, spending

    def __call__(self, observations: Array, stages: int | Array, totals: Array) -> Array:
        states = self.spending.states(observations, totals) if self.spending.limits else observations
        last = len(self.table) - 1
        return self.table[min(stages, last) if isinstance(stages, int) else stages.clip(max=last), states]

    def on_device(self, device: torch.device) -> "TableRule":
        return TableRule(torch.as_tensor(self.table, device=device), self.spending)
