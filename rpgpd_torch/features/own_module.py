"""What a user's module needs in order to learn: float32 arithmetic, and statistics in spite of evaluation mode."""

import copy
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from rpgpd_torch.features.norms import Norm, gathering

HALF = torch.float16, torch.bfloat16
# About how many numbers of input pass through a module at once, while it gathers statistics.
PIECE_NUMBERS = 500_000


@dataclass(frozen=True)
class Treatment:
    """How a user's module is run. It is decided when a run begins, and is stored with the policy.

    Attributes:
        widened: Whether a float32 copy stands in for a module in half precision. There, Adam's second moments
            underflow, small steps round to nothing, and features depend on the size of the batch.
        new_layers: The names of the layers whose running statistics are gathered in training.
    """

    widened: bool = False
    new_layers: tuple[str, ...] = ()

    @classmethod
    def of(cls, module: nn.Module) -> Self:
        widened = any(each.dtype in HALF for each in (*module.parameters(), *module.buffers()))
        return cls(widened, tuple(name for name, each in module.named_modules() if _is_new(each)))

    @classmethod
    def stored(cls, description: dict[str, Any]) -> Self:
        return cls(description.get("widened", False), tuple(description.get("new_layers", ())))

    def describe(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value}

    def adopt(self, module: nn.Module) -> nn.Module:
        """Return the module that is run and trained."""
        # `float()` would narrow float64 too.
        return copy_of(module)._apply(_widen) if self.widened else module

    def norms(self, module: nn.Module) -> list[Norm]:
        """Return those of the new layers that are PyTorch's batch or instance norms."""
        return [
            each for name, each in module.named_modules() if name in self.new_layers and isinstance(each, _NormBase)
        ]

    def run(self, module: nn.Module, batch: Any) -> Any:
        with _InFloat32() if self.widened else nullcontext():
            return module(batch)

    @torch.no_grad()
    def observe(self, module: nn.Module, rows: Tensor, as_batch: Callable[[Tensor], Any]) -> bool:
        """Add these rows to the statistics of the new layers; return whether there are any."""
        if not self.new_layers:
            return False
        devices = {each.device for each in module.buffers() if each.is_cuda}
        with gathering(self.norms(module)), ExitStack() as undo, torch.random.fork_rng(devices):
            # A layer of the user's own may also be random in training mode.
            for generator in (torch.default_generator, *(torch.cuda.default_generators[at.index] for at in devices)):
                generator.manual_seed(0)
            for name, layer in module.named_modules():
                if name in self.new_layers and not isinstance(layer, _NormBase) and len(rows) > 1:
                    # `train()` would switch on the dropout inside it.
                    layer.training = True
                    undo.callback(setattr, layer, "training", False)
            # Even pieces, since a last one of a single row has no variance.
            for piece in rows.tensor_split(max(min(rows.numel() // PIECE_NUMBERS, len(rows) // 2), 1)):
                self.run(module, as_batch(piece))
        return True


def copy_of(module: Any) -> Any:
    """Return a deep copy of a user's module, or of what stands for one. PyTorch cannot copy a lazy buffer."""
    lazy: Any = filter(nn.parameter.is_lazy, module.buffers() if isinstance(module, nn.Module) else ())
    return copy.deepcopy(module, {id(each): type(each)(device=each.device, dtype=each.dtype) for each in lazy})


def _is_new(layer: nn.Module) -> bool:
    """Whether a layer's largest buffers are still all 0 or all 1, as running statistics are at first.

    A count would not tell: it is 0 in many pretrained batch norms. The hook of `spectral_norm` starts from a random
    vector, and improves it only in training mode.
    """
    buffers = [each for each in layer.buffers(recurse=False) if each.layout == torch.strided]
    if any(map(nn.parameter.is_lazy, buffers)) or hasattr(layer, "weight_u"):
        return True
    size = max((each.numel() for each in buffers), default=0)
    largest = [each for each in buffers if each.numel() == size and each.is_floating_point()]
    # A count often starts just above 0.
    return bool(largest) and all((each.abs() <= 1e-4).all() or (each == 1).all() for each in largest)


class _InFloat32(TorchFunctionMode):
    """Turns a module's own casts to half precision into casts to float32."""

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map(_widen, (args, kwargs or {}))
        return (Tensor.float if func in (Tensor.half, Tensor.bfloat16) else func)(*args, **kwargs)


def _widen(value: Any) -> Any:
    if isinstance(value, torch.dtype) and value in HALF:
        return torch.float32
    return value.float() if isinstance(value, Tensor) and value.dtype in HALF else value
