"""The state of the loop's parts as JSON values and tensors, so that a checkpoint needs no pickle.

`checkpoint_names` says what is stored of each part. A module's weights and buffers are stored too.
"""

import zlib
from collections.abc import Callable
from functools import reduce
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.runs.checkpoint_names import RETIRED, STATE, WEIGHTS, Names

Tree = Any
Adapt = Callable[[str, Tensor], Tensor]


class Capture:
    """Turns a part into a tree of JSON values that refers to `tensors` by name."""

    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self._names: dict[tuple[Any, ...], str] = {}

    def __call__(self, value: Any) -> Tree:
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, Tensor):
            return {"tensor": self._name(value)}
        if isinstance(value, np.ndarray):
            return {"array": self._name(torch.from_numpy(value.copy()))}
        if isinstance(value, dict):
            return {"items": [[key, self(each)] for key, each in value.items()]}
        if isinstance(value, np.random.Generator):
            return {"numpy": value.bit_generator.state}
        if isinstance(value, torch.Generator):
            return {"generator": self._name(value.get_state()), "device": value.device.type}
        if isinstance(value, torch.optim.Optimizer):
            return {"optimiser": self(value.state_dict()["state"])}
        if isinstance(value, nn.Module):
            weights = {_stored_path(value, path): each for path, each in value.state_dict().items()}
            with_state = [(path, each) for path, each in value.named_modules() if isinstance(each, tuple(STATE))]
            extras = {_stored_path(value, path): self._attributes(each) for path, each in with_state}
            return {"weights": self(weights), "modules": extras}
        if not isinstance(value, tuple(STATE)):
            raise TypeError(f"the checkpoint's format has no entry for {type(value).__name__}")
        return {"attributes": self._attributes(value)}

    def _attributes(self, part: Any) -> dict[str, Tree]:
        return {name: self(attrgetter(attribute)(part)) for name, attribute in _names(STATE, part).items()}

    def _name(self, tensor: Tensor) -> str:
        """Features that the actor and the critic share are stored once."""
        identity = tensor.device, tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride()
        if identity not in self._names:
            self._names[identity] = name = str(len(self.tensors))
            self.tensors[name] = tensor
        return self._names[identity]


class Restore:
    """Puts a captured tree back into parts that were built from the same config, on any device."""

    def __init__(self, tensors: dict[str, Tensor], device: torch.device) -> None:
        self.tensors, self.device = tensors, device

    def __call__(self, current: Any, tree: Tree, adapt: Adapt = lambda name, weights: weights) -> Any:
        """Return the value that takes the place of `current`; a part is filled in place.

        Args:
            adapt: If `current` is a module: changes each stored weight, given its name in the `state_dict`.
        """
        match tree:
            case {"tensor": name}:
                return self.tensors[name].to(self.device, copy=True)
            case {"array": name}:
                return self.tensors[name].numpy().copy()
            case {"items": items}:
                return {key: self(None, each) for key, each in items}
            case {"numpy": state}:
                current.bit_generator.state = state
            case {"generator": name, "device": kind} if kind == current.device.type:
                current.set_state(self.tensors[name])
            case {"generator": name}:
                # The CPU and CUDA use different algorithms, so the stream cannot go on. Start one that follows from it.
                current.manual_seed(zlib.crc32(self.tensors[name].numpy().data))
            case {"optimiser": state}:
                current.load_state_dict({**current.state_dict(), "state": self(None, state)})
            case {"weights": weights, "modules": modules}:
                paths = {_stored_path(current, path): path for path in current.state_dict()}
                named = {paths.get(name, name): each for name, each in self(None, weights).items()}
                current.load_state_dict({name: adapt(name, each) for name, each in named.items()})
                inner = {_stored_path(current, path): each for path, each in current.named_modules()}
                for name, attributes in modules.items():
                    self._attributes(inner[name], attributes)
            case {"attributes": attributes}:
                self._attributes(current, attributes)
            case _:
                return tree
        return current

    def _attributes(self, part: Any, attributes: dict[str, Tree]) -> None:
        for name, tree in attributes.items():
            if name in RETIRED.get(type(part), ()):
                continue
            *parents, attribute = _names(STATE, part)[name].split(".")
            owner = reduce(getattr, parents, part)
            setattr(owner, attribute, self(getattr(owner, attribute), tree))


def _names(table: Names, part: object) -> dict[str, str]:
    """Return attributes by stored name, for the nearest of the part's classes that `table` lists."""
    return next((table[kind] for kind in type(part).__mro__ if kind in table), {})


def _stored_path(module: nn.Module, path: str) -> str:
    """Translate a dotted path inside a module, such as a key of its `state_dict`, into stored names."""
    names, owner = [], module
    for attribute in path.split("."):
        stored = {each: name for name, each in _names(WEIGHTS, owner).items()}
        names.append(stored.get(attribute, attribute))
        owner = getattr(owner, attribute, owner)
    return ".".join(names)
