"""The neural actor: a linear softmax layer on features of the observation and the stage."""

import copy

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.actor.array_rule import ArrayRule
from rpgpd_torch.data.step_batch import StepBatch
from rpgpd_torch.features.built_in import MLP
from rpgpd_torch.features.encoder import Encoder
from rpgpd_torch.features.feature_map import CodeCache, FeatureMap
from rpgpd_torch.features.staged import StagedLayer
from rpgpd_torch.spaces.actions import FORBIDDEN

# The most weights of a network that acts from a copy on the CPU, where it is faster, beside the environments.
SMALL_NETWORK = 1_000_000


def masked_log_probs(logits: Tensor, masks: Tensor) -> Tensor:
    """Map logits `[row, action]` to log-probabilities laid out as a table's are, `[1, 1, action, row]`."""
    return logits.masked_fill(~masks, FORBIDDEN).log_softmax(1).T[None, None].double()


class ActorHead(nn.Module):
    """From features and stages to logits, uniform at first."""

    def __init__(self, dim: int, horizon: int, actions: int, width: int, standardise: bool) -> None:
        super().__init__()
        self.sizes = {"dim": dim, "width": width, "standardise": standardise}
        self.hidden = StagedLayer(dim, horizon, width, standardise=standardise)
        self.output = nn.Linear(width, actions, device="cpu")
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, features: Tensor, stages: Tensor) -> Tensor:
        return self.output(self.hidden(features, stages))


class Network(nn.Module):
    """The whole actor as a policy keeps it: rows of raw observations and their stages in, logits out."""

    def __init__(self, encoder: Encoder, head: ActorHead) -> None:
        super().__init__()
        self.encoder, self.head = encoder, head

    def forward(self, rows: Tensor, stages: Tensor) -> Tensor:
        return self.head(self.encoder(rows), stages)


class NetworkRule:
    """The `Rule` by which a neural actor plays."""

    def __init__(self, features: FeatureMap, head: ActorHead, cache: CodeCache) -> None:
        self.features, self.head, self.cache = features, head, cache

    def __call__(self, rows: np.ndarray, stage: int) -> np.ndarray:
        with torch.no_grad():
            codes = self.cache(rows)
            stages = torch.full((len(rows),), stage, device=codes.device)
            return self.head(self.features(codes), stages).double().softmax(1).cpu().numpy()

    def on_cpu(self) -> "NetworkRule":
        features, head = copy.deepcopy(self.features).cpu(), copy.deepcopy(self.head).cpu()
        return NetworkRule(features, head, CodeCache(features, torch.device("cpu")))


class NetworkActor(nn.Module):
    def __init__(self, features: FeatureMap, head: ActorHead, cache: CodeCache) -> None:
        super().__init__()
        self.features, self.head, self.cache = features, head, cache

    @torch.no_grad()
    def log_probs(self, data: StepBatch) -> Tensor:
        """Return log-probabilities at the batch's rows."""
        return masked_log_probs(self.head(data.features(self.features), data.steps.stages), data.steps.masks)

    def rule(self) -> NetworkRule | ArrayRule:
        encoder, head = self.features.encoder, self.head
        if isinstance(encoder, MLP) and encoder.numbers.as_given and head.hidden.standardise is None:
            return ArrayRule(encoder, head.hidden, head.output.weight, head.output.bias)
        rule = NetworkRule(self.features, self.head, self.cache)
        small = not self.features.has_front and sum(map(torch.numel, self.parameters())) < SMALL_NETWORK
        return rule.on_cpu() if small and self.cache.device.type == "cuda" else rule

    def networks(self) -> list[nn.Module]:
        return [copy.deepcopy(Network(self.features.encoder, self.head)).requires_grad_(False)]
