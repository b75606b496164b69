"""`FiniteCMDP`: a problem given as tensors."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from einops import rearrange
from gymnasium.spaces import Discrete
from torch import Tensor

from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.wrappers import KnownModel
from rpgpd_torch.errors import InputError, suggest
from rpgpd_torch.finite.model import Model

# Loose enough for probabilities that were normalised in float32.
SUM_TOLERANCE = 1e-5


class FiniteCMDP(KnownModel):
    """A finite constrained decision process. The learner only ever sees samples from it.

    Every array may be a tensor, a NumPy array or nested lists.

    Args:
        transitions: `[state, action, next_state]`, or with a leading stage axis.
        rewards: Mean rewards, `[state, action]`, or with a leading stage axis.
        signals: The means that constraints refer to, by name, each shaped like `rewards`.
        horizon: Steps in an episode. Defaults to the length of a stage axis.
        initial: The first state, or its distribution `[state]`.
        terminal: States that end the episode when entered.
        features: `[state, action, dim]`, for the actor and the critic. Defaults to one-hot.
        bernoulli: Observe rewards and signals as 0/1 draws with the given means.
    """

    def __init__(
        self,
        transitions: Any,
        rewards: Any,
        signals: Mapping[str, Any] | None = None,
        *,
        horizon: int | None = None,
        initial: Any = 0,
        terminal: Sequence[int] = (),
        features: Any = None,
        bernoulli: bool = False,
    ) -> None:
        given = _finite("transitions", transitions)
        form = "[state, action, next_state] or [stage, state, action, next_state]"
        _require_shape("transitions", given, given.ndim in (3, 4) and given.shape[-1] == given.shape[-3], form)
        self.states, self.actions = given.shape[-3:-1]
        self.observation_space, self.action_space = Discrete(self.states), Discrete(self.actions)
        self.bernoulli = bernoulli
        axes = ("stage", "state", "action")[4 - given.ndim :]
        self.transitions = _distribution("transitions", given, axes).reshape(-1, *given.shape[-3:])
        self.rewards = self._means("rewards", rewards)
        if not isinstance(signals, Mapping | None):
            raise InputError(f"signals must map names to arrays, found {type(signals).__name__}.")
        self.signals = {name: self._means(f"signal '{name}'", mean) for name, mean in (signals or {}).items()}
        self.horizon = self._horizon(horizon)
        self.initial = self._initial(initial)
        self.terminal = [self._state("terminal", state) for state in terminal]
        self.features = None if features is None else self._features(features)

    def model(self, constraints: Sequence[Constraint], horizon: int | None = None) -> Model:
        """Return the outcome lists, with one signal per constraint after the reward."""
        means = [self.rewards, *(self._signal(constraint) for constraint in constraints)]
        signals = torch.stack(torch.broadcast_tensors(*means))
        possible = (self.transitions > 0).any(0)
        outcomes = int(possible.sum(-1).max())
        successor = possible.argsort(dim=-1, descending=True, stable=True)[..., :outcomes]
        probability = self.transitions.take_along_dim(successor[None], dim=-1)
        ends = torch.isin(successor, successor.new_tensor(self.terminal))
        successor = successor.masked_fill(ends, self.states)
        return Model(
            self._horizon(horizon or self.horizon),
            self.initial,
            rearrange(probability, "stage state action outcome -> stage outcome action state").contiguous(),
            rearrange(successor, "state action outcome -> outcome action state").contiguous(),
            rearrange(signals, "signal stage state action -> stage signal 1 action state").contiguous(),
            self.bernoulli,
        )

    def _signal(self, constraint: Constraint) -> Tensor:
        key = constraint.signal or constraint.name
        if not isinstance(key, str):
            raise InputError(
                f"constraint '{constraint.name}': a FiniteCMDP takes its signals as arrays, not functions. "
                f"Pass signals={{'{constraint.name}': ...}} to it."
            )
        if key not in self.signals:
            raise InputError(
                f"constraint '{constraint.name}': the FiniteCMDP has no such signal "
                f"(signals: {', '.join(self.signals) or 'none'}).{suggest(key, self.signals)}"
            )
        return self.signals[key]

    def _means(self, name: str, values: Any) -> Tensor:
        means = _finite(name, values)
        form = f"[{self.states}, {self.actions}] (state, action), or have a leading stage axis"
        _require_shape(name, means, means.ndim <= 3 and means.shape[-2:] == (self.states, self.actions), form)
        if self.bernoulli and (means.min() < 0 or means.max() > 1):
            raise InputError(f"{name} runs from {means.min():g} to {means.max():g}, but bernoulli=True needs [0, 1].")
        return means.reshape(-1, self.states, self.actions)

    def _horizon(self, horizon: int | None) -> int:
        lengths = {len(each) for each in (self.transitions, self.rewards, *self.signals.values())} - {1}
        if horizon is not None:
            if not isinstance(horizon, int) or horizon < 1:
                raise InputError(f"horizon must be a positive integer, found {horizon!r}.")
            lengths.add(horizon)
        if not lengths:
            raise InputError("the FiniteCMDP has no stage axis to take the horizon from. Give it horizon=.")
        if len(lengths) > 1:
            raise InputError(f"the horizon and the stage axes must agree, found lengths {sorted(lengths)}.")
        return lengths.pop()

    def _state(self, name: str, state: Any) -> int:
        if state not in range(self.states):
            raise InputError(f"{name} must name states from 0 to {self.states - 1}, found {state}.")
        return int(state)

    def _initial(self, initial: Any) -> Tensor:
        given = _finite("initial", initial)
        if given.ndim == 0:
            return (torch.arange(self.states, device="cpu") == self._state("initial", initial)).double()
        _require_shape("initial", given, given.shape == (self.states,), f"a state or {self.states} probabilities")
        return _distribution("initial", given, ())

    def _features(self, features: Any) -> Tensor:
        given = _finite("features", features)
        form = f"[{self.states}, {self.actions}, dim] (state, action, dim)"
        _require_shape("features", given, given.shape[:-1] == (self.states, self.actions), form)
        return given


def _require_shape(name: str, values: Tensor, fits: bool, form: str) -> None:
    if not (fits and values.numel()):
        raise InputError(f"{name} must be {form}, found shape {list(values.shape)}.")


def _finite(name: str, values: Any) -> Tensor:
    try:
        tensor = torch.as_tensor(values, dtype=torch.float64, device="cpu").detach().clone()
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}.") from None
    if not tensor.isfinite().all():
        index = (~tensor.isfinite()).nonzero()[0].tolist()
        found = "NaN" if tensor[tuple(index)].isnan() else "an infinite value"
        raise InputError(f"{name} holds {found} at index {index}. Every entry must be finite.")
    return tensor


def _distribution(name: str, rows: Tensor, axes: Sequence[str]) -> Tensor:
    sums = rows.sum(-1)
    negative = (rows < 0).any(-1)
    wrong = negative | ((sums - 1).abs() > SUM_TOLERANCE)
    if wrong.any():
        index = tuple(wrong.nonzero()[0].tolist())
        place = ", ".join(f"{axis} {at}" for axis, at in zip(axes, index, strict=True))
        fault = "holds a negative probability" if negative[index] else f"sums to {sums[index]:.6g}, not 1"
        raise InputError(f"{name}: the row{' for ' + place if place else ''} {fault}.")
    return rows / sums[..., None]
