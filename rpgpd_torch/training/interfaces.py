"""What the loop asks of its parts.

`Data` is `TransitionCounts` for a table and a `StepBatch` for a network. Either way, values at the data are laid
out as `[run, stage, action, state]`: a batch's rows are the states of one run, and its stages the action's axes.
"""

from typing import Protocol, TypeVar

from torch import Tensor, nn

from rpgpd_torch.actor.step import ActorStep
from rpgpd_torch.critic.estimate import Estimate
from rpgpd_torch.critic.optimism import Optimism
from rpgpd_torch.data.options import Noise
from rpgpd_torch.data.step_batch import StepBatch
from rpgpd_torch.data.totals import BatchTotals
from rpgpd_torch.dual.rates import Rates
from rpgpd_torch.envs.rules import Rule
from rpgpd_torch.table.counts import TransitionCounts

Data = TypeVar("Data", bound=TransitionCounts | StepBatch)
Values = TypeVar("Values", bound=Estimate)
# The same two, for the parts that only take them or only return them.
DataIn = TypeVar("DataIn", bound=TransitionCounts | StepBatch, contravariant=True)
DataOut = TypeVar("DataOut", bound=TransitionCounts | StepBatch, covariant=True)
ValuesIn = TypeVar("ValuesIn", bound=Estimate, contravariant=True)
ValuesOut = TypeVar("ValuesOut", bound=Estimate, covariant=True)


class Collector(Protocol):
    def collect(self, episodes: int) -> BatchTotals:
        """Play that many episodes with the actor in each run, and add them to the replay."""


class Replay(Protocol[DataOut]):
    @property
    def masked(self) -> bool:
        """Whether the environment has given action masks."""

    @property
    def needs_masks(self) -> bool:
        """Whether the policy is another one without them. A table remembers masks that follow from the state."""

    def begin_update(self, progress: float) -> None:
        """Make way for fresh episodes."""

    def dataset(self) -> DataOut:
        """Return the data of this update, and keep its fresh part for later ones."""


class Actor(Protocol[DataIn]):
    def log_probs(self, data: DataIn) -> Tensor: ...

    def rule(self) -> Rule:
        """Return the first run's policy, in the form that plays environments."""

    def networks(self) -> list[nn.Module]:
        """Return a frozen copy of each run's actor, for a `Policy`."""


class Anchor(Protocol[DataIn]):
    """The policy that the actor is regularised toward."""

    def log_probs(self, data: DataIn) -> Tensor: ...

    def limit(self, log_probs: Tensor, increments: Tensor) -> Tensor:
        """Shorten the increments that would rule an action out for good."""

    def follow(self, log_probs: Tensor) -> None:
        """Move toward the actor, whose log-probabilities these now are."""


class Critic(Protocol[DataIn, ValuesOut]):
    def evaluate(self, log_probs: Tensor, anchor: Tensor, data: DataIn, optimism: Optimism) -> ValuesOut:
        """The paper's OPE: fit each component's action values under the policy `log_probs`."""


class ActorFit(Protocol[DataIn]):
    @property
    def kappa(self) -> float | None:
        """κ_G of the coreset, if there is a fixed one."""

    def step(self, increments: Tensor, data: DataIn, learning: float, noise: Noise) -> ActorStep:
        """Move the actor's logits at the data by these increments. The last two are as in `Rates`."""


class Totals(Protocol):
    """The episode totals that the multipliers follow. Every tensor is `[run, signal]`."""

    variance: Tensor

    def update(self, estimated: Tensor, batch: BatchTotals, to_come: float) -> tuple[Tensor, Tensor]:
        """Return the totals and their standard errors, from the critic's and a batch's.

        Args:
            to_come: How many more episodes will judge a network's last policy.
        """

    def forecast(self, estimate: Estimate, log_probs: Tensor, learning: float) -> None:
        """Note what to expect of the next batch, which the policy `log_probs` will play."""


class Schedule(Protocol[ValuesIn]):
    """`progress` runs from 0 to 1 over the allowance."""

    def optimism(self, low: Tensor, high: Tensor, noise: Tensor, progress: float) -> Optimism:
        """Each is `[run, signal]`: the extremes of one step, and the deviation that one step adds to a total."""

    def rates(self, estimate: ValuesIn, multipliers: Tensor, gaps: Tensor, errors: Tensor, progress: float) -> Rates:
        """`gaps` is `[run, constraint]`; `errors`, the standard errors of the totals, is `[run, signal]`."""
