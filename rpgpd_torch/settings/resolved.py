"""The settings once the method and the problem have filled in the defaults."""

from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class PaperRates:
    """The constants of `method: paper`. Without a `dual_step_size` the multipliers take `step_size`."""

    step_size: float
    tau: float
    bonus_radius: float
    dual_step_size: float | None
    multiplier_cap: float | None


@dataclass(frozen=True)
class FixedRates:
    """The rates that the user fixed under the default method, in the problem's units. None lets one adapt."""

    step_size: float | None
    tau: float | None
    bonus_radius: float | None
    dual_step_size: float | None
    multiplier_cap: float | None


@dataclass(frozen=True)
class MethodSettings:
    """What tables and networks have in common. docs/configuration.md describes each key."""

    horizon: int
    seed: int
    stationary: bool
    start_from: str | None
    baseline: str | None
    sampling: Literal["off_policy", "on_policy"]
    episodes_per_update: int | None
    rates: PaperRates | FixedRates
    anchor_rate: float
    margin: float
    ridge: float

    @property
    def paper(self) -> bool:
        return isinstance(self.rates, PaperRates)

    @property
    def on_policy(self) -> bool:
        return self.sampling == "on_policy"

    def as_keys(self) -> dict[str, Any]:
        """Return the values by config key."""
        own = {key: value for key, value in vars(self).items() if key != "rates"}
        return own | vars(self.rates)


@dataclass(frozen=True)
class TableSettings(MethodSettings):
    """Without `features`, the problem's own are used. Without a `coreset`, one is designed."""

    features: Literal["one_hot"] | None
    lookahead: bool
    pool_stages: bool | Literal["auto"]
    solver: Literal["closed_form", "autograd"]
    coreset: list[list[int | float]] | None


@dataclass(frozen=True)
class NetworkSettings(MethodSettings):
    """A key that may be None is an option which is off."""

    features: str | None
    pretrained: str | None
    image_size: int | None
    max_tokens: int | None
    trained_layers: int | Literal["all"] | None
    unfreeze_after: int | None
    share_features: bool
    width: int
    actor_width: int
    critic: Literal["linear", "mlp"]
    learning_rate: float
    feature_learning_rate: float
    critic_epochs: float
    actor_epochs: float
    minibatch_size: int
    replay_size: int | None
    replay_ratio: float
    foresight: int | None

    @property
    def continuing(self) -> bool:
        """Whether values cannot see to the horizon, so that the problem is learnt as one without an end."""
        return self.foresight is not None and self.foresight < self.horizon
