"""What every encoder offers, and what a user's own module needs in order to be one."""

import copy
import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.leaves import Leaf
from rpgpd_torch.spaces.observations import Rows

OwnFeatures = nn.Module | Callable[..., nn.Module]
"""A user's module, or a function that builds one."""
Norm = Any
"""A batch norm, or an instance norm with running statistics."""

HALF = torch.float16, torch.bfloat16
# About how many numbers of input pass through a module at once, while it gathers statistics.
PIECE_NUMBERS = 500_000

# The forward passes in which training mode changes nothing but `dropout`.
PLAIN_RECURRENCES = nn.RNN.forward, nn.LSTM.forward, nn.GRU.forward


class Encoder(nn.Module):
    """Maps rows of raw observations to features `[n, dim]`.

    Attributes:
        kind: Its name in a stored policy.
        splits: Whether `front` does any work, and so is worth caching.
        columns: The part of a row that the features depend on.
        width: The setting that a built-in map was sized by.
    """

    kind: str
    splits = False
    columns = slice(None)

    def __init__(self, rows: Rows, width: int = 0) -> None:
        super().__init__()
        self.rows, self.width = rows, width

    def describe(self) -> dict[str, Any]:
        """Return the architecture as plain JSON values, for `rebuild_encoder`."""
        return {"kind": self.kind, "width": self.width}

    def pretrained(self) -> list[tuple[Leaf, Any]]:
        """Return its `HuggingFace` encoders, each with the leaf that it reads."""
        return []

    def text_models(self) -> list[tuple[Leaf, Any]]:
        return [(leaf, model) for leaf, model in self.pretrained() if leaf.is_text]

    def layers(self) -> list[nn.Module]:
        """Return what `trained_layers` counts, first to last."""
        return [each for each in self.modules() if list(each.parameters(recurse=False))]

    def train_last(self, count: int) -> list[nn.Parameter]:
        """Return the parameters of the last `count` layers."""
        return [each for layer in self.layers()[-count:] for each in layer.parameters(recurse=False)]

    def front(self, rows: Tensor) -> Tensor:
        """Run the part before the first trained layer."""
        return rows

    def back(self, embeddings: Tensor) -> Tensor:
        """Run the rest on what `front` returned."""
        return self(embeddings)

    def from_tokens(self, rows: Tensor, tokens: Iterator[Tensor]) -> Tensor:
        """Return the features in an export, where each pretrained text model takes the next of the `tokens`."""
        return self(rows)

    def observe(self, rows: Tensor) -> bool:
        """Update any statistics of the observations; return whether there are any."""
        return False


def once_each(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """Apply a map of rows to the distinct ones only. Finding those waits on the host."""
    if torch.compiler.is_compiling() or len(rows) < 2:
        return function(rows)
    distinct, copies = rows.unique(dim=0, return_inverse=True)
    return function(rows) if len(distinct) == len(rows) else function(distinct).index_select(0, copies)


def as_module(given: OwnFeatures | None, rows: Rows | None, key: str = "features") -> nn.Module | None:
    """Return the user's module. A function builds it, from the observation space if it needs an argument."""
    if given is None or isinstance(given, nn.Module):
        return given
    if not callable(given):
        raise InputError(f"{key} must be a torch.nn.Module, or a function that builds one; found {given!r}.")
    needs = [each for each in inspect.signature(given).parameters.values() if each.default is each.empty]
    module = given(rows.space) if rows and any(each.kind <= each.POSITIONAL_OR_KEYWORD for each in needs) else given()
    if not isinstance(module, nn.Module):
        raise InputError(f"{key}: the function must return a torch.nn.Module, found {type(module).__name__}.")
    return module


class Custom(Encoder):
    """A user's module, given batches with the observations' own structure and values."""

    def __init__(self, rows: Rows, module: nn.Module, treatment: "Treatment | None" = None) -> None:
        super().__init__(rows)
        self.treatment = treatment or Treatment.of(module)
        self.module = self.treatment.adopt(module)
        self.recurrent = [each for each in self.module.modules() if isinstance(each, nn.RNNBase)]

    def describe(self) -> dict[str, Any]:
        return {"kind": "custom", "class": type(self.module).__name__, **self.treatment.describe()}

    def observe(self, rows: Tensor) -> bool:
        return self.treatment.observe(self.module, rows, self.rows.structure)

    def forward(self, rows: Tensor) -> Tensor:
        batch = self.rows.structure(rows)
        if self.recurrent and torch.is_grad_enabled() and any(each.requires_grad for each in self.parameters()):
            with _allowing_backward(self.recurrent):
                features = self.treatment.run(self.module, batch)
        else:
            features = self.treatment.run(self.module, batch)
        if not isinstance(features, Tensor) or features.ndim != 2 or features.shape[0] != rows.shape[0]:
            found = list(features.shape) if isinstance(features, Tensor) else type(features).__name__
            raise InputError(
                f"features: for {len(rows)} observations the module must return [{len(rows)}, d], found {found}."
            )
        return features.float()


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
        with _hooked(self.norms(module), _accumulate), ExitStack() as undo, torch.random.fork_rng(devices):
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


@contextmanager
def _allowing_backward(layers: list[nn.RNNBase]) -> Iterator[None]:
    """Run recurrent layers in training mode without dropout, since cuDNN has no backward pass in evaluation mode.

    A subclass with its own `forward` may be random in training mode, so it goes without cuDNN instead.
    """
    with ExitStack() as undo:

        def change(owner: object, name: str, value: object) -> None:
            undo.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)

        for layer in layers:
            if type(layer).forward in PLAIN_RECURRENCES:
                change(layer, "training", True)
                change(layer, "dropout", 0.0)
            else:
                change(torch.backends.cudnn, "enabled", False)
        yield


@contextmanager
def fitting(norms: Iterable[Norm], run_sample: Callable[[], object]) -> Iterator[None]:
    """Use the minibatch's statistics wherever a gradient passes through a norm; then take those of `run_sample`.

    Where trained weights come before a norm, each step outdates its statistics. So they are measured again, with the
    weights that the fit has reached.
    """
    outdated: dict[Norm, Tensor] = {}

    def by_minibatch(norm: Norm, values: Tensor) -> Tensor:
        if not values.requires_grad or values.numel() == values.shape[1]:
            return values
        outdated.setdefault(norm, norm.num_batches_tracked.clone())
        standard = torch.nn.functional.batch_norm(values, None, None, training=True, eps=norm.eps)
        # The norm undoes this.
        return (standard.movedim(1, -1) * (norm.running_var + norm.eps).sqrt() + norm.running_mean).movedim(-1, 1)

    with _hooked(norms, by_minibatch):
        yield
    if outdated:
        for norm in outdated:
            norm.num_batches_tracked.zero_()
        with _hooked(outdated, _accumulate), torch.no_grad():
            run_sample()
        for norm, count in outdated.items():
            norm.num_batches_tracked.copy_(count)


def _accumulate(norm: Norm, values: Tensor) -> Tensor:
    """Add to a norm's statistics, counted in values. A momentum would take long to forget the first mean of 0."""
    by_channel = values.transpose(0, 1).flatten(1)
    variance, mean = torch.var_mean(by_channel.double(), 1, correction=0)
    norm.num_batches_tracked += by_channel.shape[1]
    share = by_channel.shape[1] / norm.num_batches_tracked.double()
    old_variance, old_mean = norm.running_var.double(), norm.running_mean.double()
    norm.running_var.copy_(old_variance.lerp(variance, share) + share * (1 - share) * (mean - old_mean).square())
    norm.running_mean.copy_(old_mean.lerp(mean, share))
    return values


@contextmanager
def _hooked(norms: Iterable[Norm], change: Callable[[Norm, Tensor], Tensor]) -> Iterator[None]:
    def hook(norm: Norm, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, Any]:
        if args:
            return (change(norm, args[0]), *args[1:]), kwargs
        return args, kwargs | {"input": change(norm, kwargs["input"])}

    with ExitStack() as undo:
        for norm in norms:
            undo.enter_context(norm.register_forward_pre_hook(hook, with_kwargs=True))
        yield
