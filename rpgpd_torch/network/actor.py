"""The actor: a linear softmax layer, or a Gaussian's mean, on features φ and on δ · φ for each constraint.

δ is a *shift* of a log-multiplier, between −1 and 1. So one actor holds the policies for a range of prices.
"""

import copy
import math

import torch
from torch import Tensor, nn

from rpgpd_torch.actor.network import NetworkActor
from rpgpd_torch.features.encoder import Custom
from rpgpd_torch.features.feature_map import FeatureMap
from rpgpd_torch.features.items import KEY, ItemMap
from rpgpd_torch.features.norms import Norm
from rpgpd_torch.features.staged import StagedInputs
from rpgpd_torch.network.actions import ActionAxes
from rpgpd_torch.network.replay import Steps
from rpgpd_torch.spaces.axes import FIRST_DEVIATION


class ShiftedActor(nn.Module):
    """Its last layer has a block for no shift, and then one for each constraint. All are 0 at first."""

    def __init__(
        self, features: FeatureMap, hidden: StagedInputs, constraints: int, outputs: int, items: ItemMap | None = None
    ) -> None:
        super().__init__()
        self.features, self.hidden, self.items = features, hidden, items
        self.weight = nn.Parameter(torch.zeros(1 + constraints, outputs, hidden.width, device="cpu"))
        self.bias = nn.Parameter(torch.zeros(1 + constraints, outputs, device="cpu"))

    def forward(self, features: Tensor, steps: Steps) -> Tensor:
        """Return each block's outputs, `[row, block, output]`."""
        hidden = self.hidden(features, steps.stages, steps.spending)
        outputs = nn.functional.linear(hidden, self.weight.flatten(0, 1), self.bias.flatten())
        return outputs.unflatten(1, self.bias.shape)

    def blocks(self, steps: Steps) -> Tensor:
        return self(self.features.evaluate(steps.codes), steps)

    def recentre(self, move: Tensor) -> None:
        """Make what was the shift `move` the new zero. No policy changes."""
        for each in (self.weight, self.bias):
            each[0] = at_shift(each.flatten(1)[None], move).view_as(each[0])


def at_shift(blocks: Tensor, shifts: Tensor) -> Tensor:
    """Return the outputs `[row, output]` for `shifts`, `[constraint]` or `[row, constraint]`."""
    return blocks[:, 0] + (shifts[..., None] * blocks[:, 1:]).sum(1)


def new_norms(network: nn.Module) -> list[Norm]:
    """Return the new batch norms of the user's modules in an actor or a critic."""
    own = [(each.treatment, each.module) for each in network.modules() if isinstance(each, Custom)]
    own += [(each.treatment, each.first) for each in network.modules() if isinstance(each, ItemMap)]
    return [norm for treatment, module in own for norm in treatment.norms(module)]


class Actor(nn.Module):
    """`fitted` is trained, and the weights of `anchor` follow it. The anchor at one shift is the `policy` that plays.

    Args:
        owns_features: Whether the actor trains its feature map. A shared one is trained by the critic.
        imitates: Whether it keeps an `imitation` of a baseline or a logger, to stay near.
    """

    def __init__(
        self,
        policy: NetworkActor,
        axes: ActionAxes,
        constraints: int,
        owns_features: bool,
        imitates: bool = False,
        kind: type[ShiftedActor] = ShiftedActor,
    ) -> None:
        super().__init__()
        self.policy, self.axes, self.owns_features = policy, axes, owns_features
        features = policy.features.fork() if owns_features else policy.features
        hidden, items = policy.head.hidden, policy.head.items
        self.learnt = KEY if items else axes.outputs
        self.anchor = kind(policy.features, hidden, constraints, self.learnt, items)
        self.fitted = kind(features, copy.deepcopy(hidden), constraints, self.learnt, items and items.fork())
        self.paired_norms = list(zip(new_norms(self.anchor), new_norms(self.fitted), strict=True))
        self.imitation: ShiftedActor | None = None
        if imitates:
            features = features.fork() if owns_features else features
            self.imitation = ShiftedActor(features, copy.deepcopy(policy.head.hidden), constraints, axes.outputs)

    def keep_imitation(self) -> None:
        self.follow(1.0)
        if self.imitation is not None:
            self.imitation.load_state_dict(self.fitted.state_dict())

    def imitated(self, steps: Steps) -> tuple[Tensor, Tensor]:
        """Return the imitation's logits and means."""
        assert self.imitation is not None
        self.imitation.features.frozen = self.fitted.features.frozen
        return self.axes.split(self.imitation.blocks(steps)[:, 0])

    def adopt_policy(self) -> None:
        """Go on from whatever `policy` has been made, at every shift."""
        if self.owns_features:
            self.fitted.features.become(self.policy.features)
        self.fitted.hidden.load_state_dict(self.anchor.hidden.state_dict())
        if self.fitted.items and self.anchor.items:
            self.fitted.items.load_state_dict(self.anchor.items.state_dict())
        layer, learnt = self.policy.head.output, self.learnt
        for each in (self.anchor, self.fitted):
            each.weight.data.zero_()[0], each.bias.data.zero_()[0] = (
                layer.weight.data[:learnt],
                layer.bias.data[:learnt],
            )

    def follow(self, rate: float) -> None:
        for behind, ahead in zip(self.anchor.parameters(), self.fitted.parameters(), strict=True):
            if behind is not ahead:
                behind.lerp_(ahead, rate)
        for anchors, fitted in self.paired_norms:
            anchors.running_mean.lerp_(fitted.running_mean, rate)
            anchors.running_var.lerp_(fitted.running_var, rate)

    def recentre(self, move: Tensor) -> None:
        self.anchor.recentre(move)
        self.fitted.recentre(move)

    def play_at(self, shift: Tensor, deviation: float) -> None:
        """Fold the shift and the Gaussians' deviation into the policy's last layer."""
        layer, learnt = self.policy.head.output, self.learnt
        for folded, blocks in ((layer.weight, self.anchor.weight), (layer.bias, self.anchor.bias)):
            folded[:learnt] = at_shift(blocks.flatten(1)[None], shift).view_as(blocks[0])
        layer.weight[learnt:] = 0
        layer.bias[learnt:] = math.log(deviation / FIRST_DEVIATION)
