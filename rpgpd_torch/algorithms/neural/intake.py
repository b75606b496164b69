"""From played episodes to rows of a network's replay."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch

from rpgpd_torch.algorithms.neural.items import ShortlistReplay
from rpgpd_torch.algorithms.neural.replay import Grading, Replay, Steps, steps_of
from rpgpd_torch.envs.actors import EnvironmentSpec
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.models.feature_map import FeatureMap, TrainingCoder
from rpgpd_torch.models.inputs import StagedInputs
from rpgpd_torch.models.items import ItemMap

TEXT_IS_CUT = (
    "{cut:,} of the {texts:,} texts so far are cut to {max_tokens:,} tokens, on the {side}. The longest has "
    "{longest:,}. The policy does not see the rest. Shorten the texts, raise max_tokens if you set it, or use a model "
    "that reads more."
)


class Intake:
    """Gathers a batch, updates the inputs' normalisation, and encodes it.

    Args:
        readers: Each layer that normalises features, with the map that they come from.
        item_maps: Every copy of the map of a queue's features. They share their `items`.
        endless: Whether values run on past the horizon.

    Attributes:
        masked: Whether the environment has given action masks.
        low, high: `[signal]`, the extremes of one step's signal so far, widened to include 0.
    """

    def __init__(
        self,
        replay: Replay,
        coder: TrainingCoder,
        readers: Sequence[tuple[StagedInputs, FeatureMap]],
        spec: EnvironmentSpec,
        endless: bool,
        item_maps: Sequence[ItemMap] = (),
    ) -> None:
        self.replay, self.coder, self.readers, self.spec, self.endless = replay, coder, readers, spec, endless
        self.item_maps, self.grading, self.masked = item_maps, Grading(spec.spending), False
        self.low = self.high = torch.zeros(1 + len(spec.signals.constraints), device=coder.cache.device)
        self.pending: list[Episodes] = []
        self.has_told_of_cuts = False

    def figures(self) -> dict[str, Any]:
        """Return how much of training's text a Hugging Face model could not read, for a run's summary."""
        return {"cut_text": cut_text} if (cut_text := self.coder.cut_text()) else {}

    def tell_of_cuts(self) -> None:
        if not self.has_told_of_cuts and (figures := self.coder.cut_text()) and figures["cut"]:
            self.has_told_of_cuts = True
            warnings.warn(TEXT_IS_CUT.format(**figures), stacklevel=1)

    @property
    def needs_masks(self) -> bool:
        return self.masked

    def add_episodes(self, played: Episodes) -> None:
        self.pending.append(played)

    def add_baselines(self, played: Episodes) -> None:
        """The policy's own episodes stay last, where they can be told apart."""
        self.pending.insert(0, played)

    def store(self, *, rescale: bool) -> Steps:
        """Add the pending episodes to the replay. Return their rows, with the signals that the budgets count."""
        played, self.pending = Episodes.join(self.pending), []
        self.masked |= played.masks is not None
        if self.coder.observe(played.observations, rescale):
            self.replay.columns = {}
        charged = self.grading(played) if self.spec.spending else played
        fresh = self.steps_of(charged)
        self.replay.add(fresh)
        self.low, self.high = self.low.minimum(fresh.signals.amin(0)), self.high.maximum(fresh.signals.amax(0))
        for layer, features in self.readers if rescale else ():
            layer.observe(features.evaluate(fresh.codes))
        if rescale and self.item_maps:
            items = self.item_maps[0].items
            offered = items.listed(fresh.codes)[fresh.masks & (fresh.weights[:, None] > 0)]
            items.standardise.observe(offered)
            for each in self.item_maps:
                each.observe(offered)
        return self.steps_of(played.with_misses(self.spec.spending)) if self.spec.spending else fresh

    def steps_of(self, played: Episodes) -> Steps:
        is_unmasked_catalogue = isinstance(self.replay, ShortlistReplay) and not self.masked
        options = 0 if is_unmasked_catalogue else self.spec.actions.mask_size
        return steps_of(played, self.spec, self.coder.codes, self.endless, options)
