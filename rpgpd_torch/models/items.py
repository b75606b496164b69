"""Features of the actions. A logit, or a value, is the product of a *query* from the state and the action's *key*.

So the actor is still a linear softmax, on φ(s, a) = h(s) ⊗ ψ(a), and all actions share its weights.
"""

import copy
import hashlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rpgpd_torch.errors import InputError
from rpgpd_torch.models.encoder import Treatment, as_module
from rpgpd_torch.models.inputs import Queue, Standardise, dense
from rpgpd_torch.spaces.observations import Rows

# The entries of a key, and the hidden units of the built-in map that makes it.
KEY = 32
HIDDEN = 64
# The most items that are mapped at once.
PIECE = 32_768

OwnMap = nn.Module | Callable[[], nn.Module]
"""A user's module from `[item, feature]` to `[item, d]`, or a function that builds one."""


class Items(nn.Module):
    """Where the actions' features are: in a fixed `table`, a *catalogue*, or under a key of the observation, a *queue*.

    Attributes:
        count, width: The number of actions, and of features that each has.
    """

    def __init__(self, rows: Rows, source: str | np.ndarray) -> None:
        super().__init__()
        self.key, self.queue = source if isinstance(source, str) else None, Queue(rows)
        if isinstance(source, str):
            self.count, *rest = next(leaf.shape for leaf in rows.leaves if leaf.path == (source,))
        else:
            self.table = nn.Buffer(torch.tensor(source, dtype=torch.float32, device="cpu"))
            self.count, *rest = source.shape
        self.width = math.prod(rest)
        self.standardise = Standardise(self.width)
        if self.key is None:
            self.standardise.observe(self.table)

    def listed(self, rows: Tensor) -> Tensor:
        """Return the queue of each observation or embedding, `[..., action, feature]`."""
        return self.queue.read(rows).unflatten(-1, (self.count, -1))

    def remembered(self, rows: Tensor, side: Tensor) -> Tensor:
        """Return `side` with each earlier action's standardised features in place of its position.

        Args:
            rows: `[n, earlier, entry]`, the observations or embeddings at which those actions were taken.
        """
        earlier = rows.shape[1]
        happened, positions = side[:, : 2 * earlier].unflatten(1, (earlier, 2)).split(1, dim=2)
        if self.key is None:
            taken = self.table[positions[..., 0].long()]
        else:
            taken = self.listed(rows).gather(2, positions.long()[..., None].expand(-1, -1, 1, self.width))[:, :, 0]
        features = self.standardise(taken).where(happened > 0, 0.0)
        return torch.cat([torch.cat([happened, features], dim=2).flatten(1), side[:, 2 * earlier :]], dim=1)


class Keys(NamedTuple):
    """The actions' keys: each row's `own`, `[row, action, KEY]`, and then those that all share, `[action, KEY]`."""

    own: Tensor | None
    shared: Tensor | None

    def scores(self, queries: Tensor) -> Tensor:
        """Return `[row, query, action]`, from `[row, query, KEY]`."""
        parts = [queries @ each.mT for each in self if each is not None]
        return torch.cat(parts, dim=2) if len(parts) > 1 else parts[0]

    def at(self, taken: Tensor) -> Tensor:
        """Return each row's key, from its one-hot action, `[row, action]`."""
        parts = [each for each in self if each is not None]
        pairs = zip(taken[:, None].split([each.shape[-2] for each in parts], dim=2), parts, strict=True)
        return torch.stack([(weights @ keys)[:, 0] for weights, keys in pairs]).sum(0)


class ItemMap(nn.Module):
    """From the actions' features to their keys. A user's `module` gets the features as they were given.

    Args:
        stored: The description of the map whose weights this one will be given, if any.

    Attributes:
        summary_width: The number of inputs that describe a queue: its keys' mean and greatest, and how full it is.
    """

    def __init__(self, items: Items, module: OwnMap | None, stored: dict[str, Any] | None = None) -> None:
        super().__init__()
        self.items, self.is_own = items, module is not None
        self.summary_width = 2 * KEY + 1 if items.key else 0
        own = as_module(module, None, "action_map")
        first = nn.Sequential(dense(items.width, HIDDEN), nn.SiLU()) if own is None else own
        self.treatment = Treatment.of(first) if stored is None else Treatment.stored(stored)
        self.first = self.treatment.adopt(first)
        self.last = nn.Linear(self._width_of_first(), KEY, device="cpu")
        self.eval()
        if stored is None and items.key is None:
            self.observe(items.table)

    def observe(self, features: Tensor) -> None:
        """Add `[item, feature]` to any statistics that a user's module gathers."""
        self.treatment.observe(self.first, features, Tensor.clone)

    def fork(self) -> "ItemMap":
        """Return a copy that trains apart, on the same `items`."""
        return copy.deepcopy(self, {id(self.items): self.items})

    def trained(self) -> list[nn.Parameter]:
        return [each for each in self.parameters() if each.requires_grad]

    def forward(
        self, rows: Tensor, masks: Tensor | None, side: Tensor | None, options: Tensor | None = None
    ) -> tuple[Keys, Tensor | None]:
        """Return the keys, and the state's `side` inputs with a summary of the queue before them.

        Args:
            rows: Observations or embeddings. If they are windows, the earlier actions in `side` are embedded too.
            options: `[row, action]`, a shortlist of the catalogue. Rows differ only in their first.
        """
        if rows.ndim == 3 and side is not None:
            side, rows = self.items.remembered(rows[:, :-1], side), rows[:, -1]
        if options is not None:
            keys = self._keys(self.items.table[torch.cat([options[:, 0], options[0, 1:]])])
            return Keys(keys[: len(options), None], keys[len(options) :]), side
        if self.items.key is None:
            return Keys(None, self._keys(self.items.table)), side
        listed = self.items.listed(rows)
        allowed = (torch.ones_like(listed[..., 0], dtype=torch.bool) if masks is None else masks)[..., None]
        keys = self._keys(listed.flatten(0, 1)).unflatten(0, (-1, self.items.count)).where(allowed, 0.0)
        count = allowed.sum(1)
        summary = [keys.sum(1) / count, keys.where(allowed, -1e4).amax(1), 2 * count / self.items.count - 1]
        return Keys(keys, None), torch.cat(summary if side is None else [*summary, side], dim=1)

    def describe(self) -> dict[str, Any]:
        items = self.items
        source = {"key": items.key} if items.key else {"shape": list(items.table.shape), "digest": digest(items.table)}
        return source | {"module": type(self.first).__name__ if self.is_own else None} | self.treatment.describe()

    def _keys(self, features: Tensor) -> Tensor:
        if not torch.compiler.is_exporting() and len(features) > PIECE:
            return torch.cat([self._keys(each) for each in features.split(PIECE)])
        features = features if self.is_own else self.items.standardise(features)
        return self.last(self.treatment.run(self.first, features).float())

    def _width_of_first(self) -> int:
        """Find it by a trial. With keys that depend on the batch, the deployed policy is not the certified one."""
        items = self.items
        examples = torch.arange(2.0, device="cpu")[:, None].repeat(1, items.width) if items.key else items.table[:2]
        try:
            with torch.no_grad():
                found, alone = (self.treatment.run(self.first.cpu().eval(), each) for each in (examples, examples[-1:]))
        except Exception as error:
            raise InputError(
                f"action_map: the module failed on features {list(examples.shape)}: {type(error).__name__}: {error}"
            ) from error
        if not isinstance(found, Tensor) or found.shape[:-1] != examples.shape[:1]:
            shape = list(found.shape) if isinstance(found, Tensor) else type(found).__name__
            raise InputError(f"action_map: for n actions the module must return [n, d], found {shape}.")
        if not torch.allclose(found[-1:], alone, rtol=1e-3, atol=1e-4, equal_nan=True):
            raise InputError("action_map: the module is random in evaluation mode, or mixes the rows of a batch.")
        return found.shape[1]


def digest(table: Tensor) -> str:
    return hashlib.sha256(table.cpu().numpy().tobytes()).hexdigest()
