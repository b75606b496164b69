"""The neural actor: log-linear in features of the observation, the stage and the spending."""

import copy
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.actor.array_rule import ArrayRule
from rpgpd_torch.actor.head import ActorHead
from rpgpd_torch.arrays import Array, beside, on_host
from rpgpd_torch.envs.rules import Rule
from rpgpd_torch.features.built_in import BUILT_IN, MLP
from rpgpd_torch.features.encoder import Encoder
from rpgpd_torch.features.feature_map import CodeCache, FeatureMap, by_frame
from rpgpd_torch.spaces.actions import Actions
from rpgpd_torch.spending import Spending

# The most weights of a built-in network that acts from a copy on the CPU, where it is faster, beside the environments.
SMALL_NETWORK = 1_000_000


class Network(nn.Module):
    """The whole actor as a policy keeps it: rows of raw observations, their stages and totals in, outputs out."""

    def __init__(self, encoder: Encoder, head: ActorHead, spending: Spending) -> None:
        super().__init__()
        self.encoder, self.head, self.spending = encoder, head, spending

    def forward(
        self,
        rows: Tensor,
        stages: Tensor,
        totals: Tensor | None = None,
        past: Tensor | None = None,
        masks: Tensor | None = None,
        encode: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        """`past` and `masks` are as a `Rule` takes them. `encode` stands in for the encoder."""
        features = by_frame(encode or self.encoder, rows)
        return self.head(features, stages, _side(self.spending, totals, past, rows), rows, masks)


class NetworkActor(nn.Module):
    """It is also the `Rule` by which it plays, unless `rule` has a faster one."""

    def __init__(
        self, features: FeatureMap, head: ActorHead, cache: CodeCache, actions: Actions, spending: Spending
    ) -> None:
        super().__init__()
        self.features, self.head, self.cache, self.actions, self.spending = features, head, cache, actions, spending
        self.history, self.reads_masks = head.history, head.reads_masks

    @torch.no_grad()
    def forward(self, rows: np.ndarray, stages: int | np.ndarray, totals: np.ndarray, **more: Array) -> np.ndarray:
        return self.actions.distribution(on_host(self._act(by_frame(self.cache, rows), stages, totals, **more)))

    def rule(self) -> Rule:
        encoder = self.features.encoder
        has_usual_head = self.head.sizes["width"] and self.head.hidden.standardise is None
        has_usual_head = has_usual_head and not (self.history or self.head.items)
        if isinstance(encoder, MLP) and encoder.numbers.as_given and has_usual_head:
            return ArrayRule(encoder, self.head, self.actions, self.spending, self.on_device)
        is_built_in = type(encoder) in BUILT_IN.values()
        small = is_built_in and not self.features.has_front and sum(map(torch.numel, self.parameters())) < SMALL_NETWORK
        return self.on_cpu() if small and self.cache.device.type == "cuda" else self

    def on_cpu(self) -> "NetworkActor":
        features, head = copy.deepcopy(self.features).cpu(), copy.deepcopy(self.head).cpu()
        return NetworkActor(features, head, CodeCache(features, torch.device("cpu")), self.actions, self.spending)

    def on_device(self, device: torch.device) -> Rule:
        """Return the rule for a simulator there. It has no cache, whose look-ups are on the host."""
        actor, actions, own = self, self.actions.to(device), self.head.output.weight.device
        # A user's module stays where it is, since it may hold tensors that would not move with it.
        is_built_in = type(self.features.encoder) in BUILT_IN.values()
        if own != device and is_built_in and not (self.head.items and self.head.items.is_own):
            actor, own = self.on_cpu().to(device), device

        @torch.no_grad()
        def rule(rows: Tensor, stages: int | Tensor, totals: Tensor, **more: Tensor) -> Tensor:
            codes = by_frame(actor.features.codes, rows.to(own))
            return actions.distribution(actor._act(codes, stages, totals, **more).to(device))

        return rule

    def networks(self) -> list[nn.Module]:
        encoder, head = copy.deepcopy((self.features.encoder, self.head))
        return [Network(encoder, head, self.spending).requires_grad_(False)]

    def _act(
        self, codes: Tensor, stages: int | Array, totals: Array, past: Array = None, masks: Array = None
    ) -> Tensor:
        side, masks = _side(self.spending, totals, past, codes), None if masks is None else beside(masks, codes)
        return self.head(self.features(codes), beside(stages, codes).expand(len(codes)), side, codes, masks)


def _side(spending: Spending, totals: Array, past: Array, like: Tensor) -> Tensor | None:
    """Return a head's inputs for the earlier actions and the spending, if there are any."""
    parts = [each for each in (past, spending.inputs(totals) if spending else None) if each is not None]
    return torch.cat([beside(each, like) for each in parts], dim=1) if parts else None
