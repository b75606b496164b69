"""The default MLP actor in NumPy. On the few rows of one stage, PyTorch's overhead costs more than the arithmetic."""

import numpy as np
from torch import Tensor

from rpgpd_torch.features.built_in import MLP
from rpgpd_torch.features.staged import LEAK, StagedLayer
from rpgpd_torch.features.standardise import CLIP


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy().copy()


class ArrayRule:
    """A `Rule` for observations that are plain numbers, and features that are not normalised again."""

    def __init__(self, encoder: MLP, hidden: StagedLayer, weight: Tensor, bias: Tensor) -> None:
        self.shift, self.gain = _array(encoder.numbers.standardise.shift), _array(encoder.numbers.standardise.gain)
        self.layers = [(_array(each.weight.T), _array(each.bias)) for each in (encoder.first, encoder.second)]
        by_feature, by_stage = hidden.layer.weight.T.split([encoder.width, hidden.clock.shape[1]])
        self.by_feature, self.stage_bias = _array(by_feature), _array(hidden.clock @ by_stage + hidden.layer.bias)
        self.weight, self.bias = _array(weight.T), _array(bias)

    def __call__(self, rows: np.ndarray, stage: int) -> np.ndarray:
        values = np.minimum(np.maximum((rows - self.shift) * self.gain, -CLIP), CLIP)
        for weight, bias in self.layers:
            values = np.maximum(values @ weight + bias, 0)
        values = values @ self.by_feature + self.stage_bias[stage]
        logits = (np.maximum(values, LEAK * values) @ self.weight + self.bias).astype(np.float64)
        return np.exp(logits - logits.max(1, keepdims=True))
