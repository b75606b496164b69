"""What the loop asks of its parts.

`data` is `Transitions` for a table and a `Sample` for a network. Either way, values at the data are laid out
as `[run, stage, action, state]`: a sample's rows are the states of one run and one stage.
"""

from typing import Any, Protocol

from torch import Tensor, nn

from rpgpd_torch.critic.ensemble import Optimism
from rpgpd_torch.critic.estimate import Estimate


class Memory(Protocol):
    @property
    def masked(self) -> bool:
        """Whether the environment has given action masks."""

    def open(self) -> Any:
        """Return what the collector adds the next batch to."""

    def transitions(self) -> Any:
        """Return the data of this update."""


class Actor(Protocol):
    def rule(self) -> Any:
        """Return the policy in the form that collectors play."""

    def at(self, data: Any) -> Tensor:
        """Return log-probabilities."""

    def networks(self) -> list[nn.Module]:
        """Return a frozen copy of each run's actor, for a `Policy`."""


class Reference(Protocol):
    """The policy that the actor is regularised toward."""

    def at(self, data: Any) -> Tensor:
        """Return log-probabilities."""

    def limit(self, log_probs: Tensor, increments: Tensor) -> Tensor:
        """Shorten the increments that would rule an action out for good."""

    def follow(self, log_probs: Tensor) -> None:
        """Move toward the actor, whose log-probabilities these now are."""


class Critic(Protocol):
    def __call__(self, log_probs: Tensor, anchor: Tensor, data: Any, optimism: Optimism) -> Estimate: ...


class Fit(Protocol):
    @property
    def kappa(self) -> float | None:
        """κ_G of the coreset, if there is a fixed one."""

    def fit(self, log_probs: Tensor, increments: Tensor, data: Any) -> Tensor:
        """Move the actor toward `log_probs + increments`; return the root mean squared error, `[run]`."""
