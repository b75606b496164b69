"""The actor and the critic where actions have features, and the shortlist that stands for a large catalogue."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from rpgpd_torch.algorithms.neural.actor import ShiftedActor
from rpgpd_torch.algorithms.neural.constants import SHORTLIST
from rpgpd_torch.algorithms.neural.critic import Critic
from rpgpd_torch.algorithms.neural.replay import Replay, Steps
from rpgpd_torch.models.items import KEY, ItemMap, Keys


@dataclass(frozen=True)
class Shortlisted(Steps):
    """`options` is `[row, SHORTLIST]`, places in the catalogue. The actions and the masks are those of this list."""

    options: Tensor


class ShortlistReplay(Replay):
    """A fit sees a row's own action, some that were lately taken elsewhere, and some at random.

    So its cost does not grow with the catalogue. An item that the actor overrates gets taken, and so gets corrected.
    The stored masks have no columns until the environment gives one.
    """

    def __init__(self, capacity: float, generator: torch.Generator, count: int) -> None:
        super().__init__(capacity, generator)
        self.count = count

    def add(self, fresh: Steps) -> None:
        if len(self) and self.steps.masks.shape[1] < fresh.masks.shape[1]:
            self.columns = self.columns | {"masks": fresh.masks.new_ones(len(self), self.count)}
        super().add(fresh)

    def at(self, rows: Tensor | slice) -> Steps:
        stored = self.steps
        steps, popular = replace(stored, masks=stored.stages)[rows], stored.actions[self._draw(SHORTLIST // 2, True)]
        others = torch.randint(self.count, (SHORTLIST // 2 - 1,), generator=self.generator, device=popular.device)
        shared = torch.cat([popular, others])
        options = torch.cat([steps.actions[:, None], shared.expand(len(steps), -1)], dim=1)
        # An item stands in the list once.
        masks = (options != options[:, :1]) & ~(options[0] == options[0, :, None]).tril(-1)[:, 1:].any(1)
        masks[:, 0] = True
        if stored.masks.shape[1]:
            masks[:, 1:] &= stored.masks[torch.arange(len(stored), device=shared.device)[rows, None], shared]
        return Shortlisted(**vars(steps) | {"actions": 0 * steps.actions, "masks": masks}, options=options)

    def stands_for(self, device: torch.device) -> Tensor:
        """Return the log of how many items each place of the list stands for."""
        is_random = torch.arange(SHORTLIST, device=device) > SHORTLIST // 2
        return is_random * math.log(2 * self.count / SHORTLIST)


def keys_at(items: ItemMap, steps: Steps) -> tuple[Keys, Tensor]:
    return items(steps.codes, steps.masks, steps.spending, steps.options if isinstance(steps, Shortlisted) else None)


class ItemActor(ShiftedActor):
    """Its blocks give queries."""

    items: ItemMap

    def forward(self, features: Tensor, steps: Steps) -> Tensor:
        keys, side = keys_at(self.items, steps)
        return keys.scores(super().forward(features, replace(steps, spending=side)))


class ItemStates(NamedTuple):
    inputs: Tensor
    keys: Keys


class ItemCritic(Critic):
    """Between the heads of the base and of the noise, it has those of a query. Its members share the keys."""

    items: ItemMap
    trains_features = True

    def states(self, steps: Steps) -> ItemStates:
        keys, side = keys_at(self.items, steps)
        return ItemStates(super().states(replace(steps, spending=side)), keys)

    def features_at(self, steps: Steps) -> Tensor:
        return self.ensemble.features(self.states(steps).inputs)

    def _outputs(self, states: ItemStates, continuous: Tensor) -> Tensor:
        base, queries, noise = super()._outputs(states.inputs, continuous).split([1, KEY, 1], dim=3)
        scores = states.keys.scores(queries.transpose(0, 1).flatten(1, 2))
        return torch.cat([base, scores.unflatten(1, (len(base), -1)).transpose(0, 1), noise], dim=3)
