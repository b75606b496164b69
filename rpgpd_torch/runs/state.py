"""The state of a run's parts as JSON values and tensors, so that a checkpoint needs no pickle.

`checkpoint_names` says what is stored of each part. A module's weights and buffers are stored too. Every entry has a
path of stored names, such as `learner.loop.actor.head.output.weight`, and an optimiser's moments go by their weight's.
"""

import warnings
import zlib
from collections.abc import Callable
from functools import reduce
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.algorithms.neural.optimiser import Optimiser
from rpgpd_torch.algorithms.neural.replay import Replay, replay_bytes
from rpgpd_torch.algorithms.tabular.actor import LinearSoftmax
from rpgpd_torch.algorithms.tabular.critic import LinearCritic
from rpgpd_torch.models.feature_map import FeatureMap
from rpgpd_torch.runs.checkpoint_names import STATE
from rpgpd_torch.tensor_files import load_weights

Tree = Any
Adapt = Callable[[str, Tensor], Tensor]


class Capture:
    """Turns a part into a tree of JSON values that refers to `tensors` by name.

    Attributes:
        paths: Of the weights met so far. One that two modules share has its first.
        frozen: For those of the `tensors` that are weights which no training moves, their names in their encoder.
    """

    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self.paths: dict[Tensor, str] = {}
        self.frozen: dict[str, str] = {}
        self._names: dict[tuple[Any, ...], str] = {}

    def __call__(self, value: Any, path: str = "") -> Tree:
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
        if isinstance(value, Optimiser):
            state = value.adam.state
            return {"moments": {self.paths[each]: self(state.get(each, {})) for each in value.parameters}}
        if isinstance(value, nn.Module):
            return self._module(value, path)
        if not isinstance(value, tuple(STATE)):
            raise TypeError(f"the checkpoint's format has no entry for {type(value).__name__}")
        return {"attributes": self._attributes(value, path)}

    def _module(self, module: nn.Module, path: str) -> Tree:
        for name, weight in module.named_parameters():
            self.paths.setdefault(weight, joined(path, name))
        with_state = {name: each for name, each in module.named_modules() if isinstance(each, tuple(STATE))}
        extras = {name: self._attributes(each, joined(path, name)) for name, each in with_state.items()}
        weights = self(dict(module.state_dict()))
        for features in (each for each in with_state.values() if isinstance(each, FeatureMap)):
            trained, named = set(features.trained), features.encoder.named_parameters()
            self.frozen |= {self._name(each): name for name, each in named if each not in trained}
        return {"weights": weights, "modules": extras}

    def _attributes(self, part: Any, path: str) -> dict[str, Tree]:
        names = _names(part).items()
        return {name: self(attrgetter(attribute)(part), joined(path, name)) for name, attribute in names}

    def _name(self, tensor: Tensor) -> str:
        """Features that the actor and the critic share are stored once."""
        identity = tensor.device, tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride()
        if identity not in self._names:
            self._names[identity] = name = str(len(self.tensors))
            self.tensors[name] = tensor
        return self._names[identity]


class Restore:
    """Puts a captured tree back into parts that were built from the same config, on any device.

    It checks nothing: `layout.require_layout` does.

    Args:
        paths: Of the parts' weights, if optimisers are to be restored.
    """

    def __init__(
        self, tensors: dict[str, Tensor], device: torch.device, paths: dict[Tensor, str] | None = None
    ) -> None:
        self.tensors, self.device, self.paths = tensors, device, paths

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
            case {"moments": moments}:
                self._moments(current.adam, moments)
            case {"weights": weights, "modules": modules}:
                self._weights(current, self(None, weights), adapt)
                for name, attributes in modules.items():
                    self._attributes(current.get_submodule(name), attributes)
            case {"attributes": attributes}:
                if isinstance(current, Replay):
                    self._cut_to_fit(attributes["columns"])
                self._attributes(current, attributes)
            case _:
                return tree
        return current

    def _cut_to_fit(self, columns: Tree) -> None:
        """Drop the oldest rows of a replay from a larger machine, before they are copied to the device."""
        stored = {each["tensor"]: self.tensors[each["tensor"]] for _, each in columns["items"]}
        size, most = sum(each.nbytes for each in stored.values()), replay_bytes(self.device)
        if size > most:
            rows = len(next(iter(stored.values())))
            kept = rows * most // size
            self.tensors = self.tensors | {name: each[rows - kept :] for name, each in stored.items()}
            warnings.warn(
                f"the stored replay has {rows:,} steps, and the latest {kept:,} are kept: on {self.device} it may hold "
                f"{most / 1e9:.1f} GB. The run ends elsewhere than it would have with more memory.",
                stacklevel=1,
            )

    def _weights(self, module: nn.Module, stored: dict[str, Tensor], adapt: Adapt) -> None:
        weights = {name: adapt(name, each) for name, each in stored.items()}
        if isinstance(module, LinearSoftmax | LinearCritic):  # These gain stages as episodes get longer.
            module.weights = weights["weights"]
        load_weights(module, weights)

    def _moments(self, optimiser: torch.optim.Optimizer, moments: dict[str, Tree]) -> None:
        assert self.paths is not None
        weights = [each for group in optimiser.param_groups for each in group["params"]]
        state = {position: self(None, moments[self.paths[each]]) for position, each in enumerate(weights)}
        optimiser.load_state_dict({**optimiser.state_dict(), "state": {at: each for at, each in state.items() if each}})

    def _attributes(self, part: Any, attributes: dict[str, Tree]) -> None:
        for name, tree in attributes.items():
            *parents, attribute = _names(part)[name].split(".")
            owner = reduce(getattr, parents, part)
            setattr(owner, attribute, self(getattr(owner, attribute), tree))


def loop_of(state: dict[str, Tree]) -> dict[str, Tree]:
    """Return the algorithm's parts in a run's captured state, by stored name."""
    return state["learner"]["attributes"]["loop"]["attributes"]


def joined(*names: object) -> str:
    return ".".join(filter(None, map(str, names)))


def _names(part: object) -> dict[str, str]:
    """Return attributes by stored name, for the nearest of the part's classes that the format lists."""
    return next((STATE[kind] for kind in type(part).__mro__ if kind in STATE), {})
