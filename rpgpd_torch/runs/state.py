"""The state of the loop's parts as JSON values and tensors, so that a checkpoint needs no pickle.

A part lists the attributes that training changes in `saved`. A module's weights and buffers are saved too.
"""

import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

Tree = Any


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
            extras = {name: self._attributes(each) for name, each in value.named_modules() if hasattr(each, "saved")}
            return {"weights": self(dict(value.state_dict())), "modules": extras}
        return {"attributes": self._attributes(value)}

    def _attributes(self, part: Any) -> dict[str, Tree]:
        return {name: self(getattr(part, name)) for name in part.saved}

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

    def __call__(self, current: Any, tree: Tree) -> Any:
        """Return the value that takes the place of `current`; a part is filled in place."""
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
                current.load_state_dict(self(None, weights))
                for name, attributes in modules.items():
                    self._attributes(current.get_submodule(name), attributes)
            case {"attributes": attributes}:
                self._attributes(current, attributes)
            case _:
                return tree
        return current

    def _attributes(self, part: Any, attributes: dict[str, Tree]) -> None:
        for name, tree in attributes.items():
            setattr(part, name, self(getattr(part, name), tree))
