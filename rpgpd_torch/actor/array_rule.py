"""The default MLP actor in NumPy. On the few rows of one stage, PyTorch's overhead costs more than the arithmetic."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from rpgpd_torch.actor.head import ActorHead
from rpgpd_torch.envs.rules import Rule
from rpgpd_torch.features.built_in import MLP
from rpgpd_torch.features.staged import LEAK, StagedLayer
from rpgpd_torch.features.standardise import CLIP
from rpgpd_torch.spaces.actions import Actions
from rpgpd_torch.spending import Spending


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy().copy()


class ArrayRule:
    """A `Rule` for observations that are plain numbers, and features that are not normalised again.

    Args:
        on_device: Returns the same rule for tensors. It stays behind when this one is sent to a worker.
    """

    def __init__(
        self, encoder: MLP, head: ActorHead, actions: Actions, spending: Spending, on_device: Callable[..., Rule]
    ) -> None:
        self.actions, self.spending, self.on_device, hidden = actions, spending, on_device, head.hidden
        assert isinstance(hidden, StagedLayer)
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
