"""Every setting, with its range. A config file and the arguments of `RPGPD` are checked by the same models."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator, model_validator

from rpgpd_torch.config.references import is_reference
from rpgpd_torch.errors import InputError, suggest

FORMAT_VERSION = 3
FEATURES = "one_hot", "numbers", "bins", "fourier", "mlp", "cnn"
# Settings that Python may give as objects, and a config as `module:function`.
OBJECTS = "features", "function_class", "action_map"
# The sections of which a config has one.
SOURCES = "env", "logs", "rows"


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _by_part(value: Any) -> Any:
    """A part may be a position or a numbered column, and a model a path."""
    if not isinstance(value, Mapping):
        return value
    return {str(key): os.fspath(each) if isinstance(each, os.PathLike) else each for key, each in value.items()}


Name = Annotated[str, Field(min_length=1)]
Number = Annotated[float, BeforeValidator(_not_boolean)]
Integer = Annotated[int, BeforeValidator(_not_boolean)]
Count = Annotated[Integer, Field(ge=1)]
Whole = Annotated[Integer, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Settings(_Strict):
    """How to learn. docs/configuration.md describes each key; None leaves it to the method."""

    horizon: Count | None = None
    seed: Whole = 0
    device: Annotated[str, Field(pattern=r"^(auto|cpu|cuda(:\d+)?)$")] = "auto"
    compile: bool = False
    method: Literal["anchored", "paper"] = "anchored"
    sampling: Literal["off_policy", "on_policy"] = "off_policy"
    episodes_per_update: Count | None = None
    checkpoint_seconds: NonNegative = 30.0
    stationary: bool = False
    start_from: Name | None = None
    baseline: Name | None = None
    overspend: Positive | None = None
    reward_range: tuple[Number, Number] | None = None

    reward_weights: Annotated[list[Number], Field(min_length=1)] | None = None
    action_grid: Annotated[Integer, Field(ge=2)] | list[Annotated[Integer, Field(ge=2)]] | None = None
    action_masks: bool = True
    action_range: tuple[Number | list[Number], Number | list[Number]] | None = None
    action_features: Name | list[list[Number]] | None = None
    action_map: str | None = None
    history: Annotated[Count, Field(le=1024)] = 1
    num_envs: Count | None = None
    independent_copies: bool = False
    skip_failures: Annotated[Number, Field(ge=0, le=0.5)] = 0.0
    step_timeout: Positive | None = None
    simulate: bool = False
    workers: Whole = 0
    engine: Literal["local", "ray"] = "local"
    ray_address: str | None = None

    step_size: Positive | None = None
    tau: NonNegative | None = None
    anchor_rate: Annotated[Number, Field(ge=0, le=1)] | None = None
    dual_step_size: Positive | None = None
    multiplier_cap: Positive | None = None
    lookahead: bool | None = None
    margin: NonNegative | None = None
    bonus_radius: NonNegative | None = None
    ridge: Positive | None = None

    pool_stages: bool | Literal["auto"] | None = None
    solver: Literal["closed_form", "autograd"] | None = None
    coreset: Annotated[list[list[Integer | Number]], Field(min_length=1)] | None = None

    features: str | None = None
    pretrained: Name | Annotated[dict[str, Name], Field(min_length=1), BeforeValidator(_by_part)] | None = None
    image_size: Count | None = None
    max_tokens: Count | None = None
    trained_layers: Whole | Literal["all"] | None = None
    lora: Count | None = None
    precision: Literal["fp32", "bf16"] | None = None
    unfreeze_after: Count | None = None
    share_features: bool | None = None
    width: Annotated[Count, Field(le=4096)] | None = None
    actor_width: Annotated[Whole, Field(le=4096)] | None = None
    critic: Literal["linear", "mlp"] | None = None
    function_class: str | None = None
    learning_rate: Positive | None = None
    feature_learning_rate: Positive | None = None
    critic_epochs: Positive | None = None
    actor_epochs: Positive | None = None
    minibatch_size: Count | None = None
    replay_size: Count | None = None
    replay_ratio: NonNegative | None = None
    foresight: Count | None = None

    @field_validator("features")
    @classmethod
    def _names_features(cls, name: str | None) -> str | None:
        if name is not None and name not in FEATURES and not is_reference(name):
            raise ValueError(f"should be {', '.join(FEATURES)} or module:function")
        return name

    @field_validator("reward_range")
    @classmethod
    def _rises(cls, ends: tuple[float, float] | None) -> tuple[float, float] | None:
        if ends is not None and ends[0] >= ends[1]:
            raise ValueError("should be (lowest, highest), the least and the most that an episode can return")
        return ends

    @model_validator(mode="after")
    def _settings_agree(self) -> Self:
        if self.overspend and self.baseline is None:
            raise ValueError("overspend needs a baseline that keeps the budgets, to play while the learner may not")
        if self.overspend and self.skip_failures:
            raise ValueError("overspend cannot count what a failed episode has spent, so it takes no skip_failures")
        if self.action_map and self.action_features is None and self.start_from is None:
            raise ValueError("action_map needs action_features, which it maps")
        if self.ray_address and self.engine != "ray":
            raise ValueError("ray_address needs engine=ray")
        if self.engine == "ray" and not self.workers:
            raise ValueError("engine=ray needs workers: how many collect at once")
        if self.step_size and self.tau and self.step_size * self.tau > 1:
            raise ValueError(f"step_size * tau must be at most 1, found {self.step_size * self.tau:g}")
        return self


class Amount(_Strict):
    """How much to train, in one of three units."""

    steps: Count | None = None
    episodes: Count | None = None
    updates: Count | None = None

    @model_validator(mode="after")
    def _one_unit(self) -> Self:
        if len(self.given()) > 1:
            raise ValueError(f"give one of steps, episodes and updates, found {' and '.join(self.given())}")
        return self

    def given(self) -> dict[str, int]:
        return {unit: getattr(self, unit) for unit in Amount.model_fields if getattr(self, unit) is not None}


class EnvConfig(_Strict):
    id: str | None = None
    factory: str | None = None
    kwargs: dict[str, Any] = {}

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.id is None) == (self.factory is None):
            raise ValueError("give exactly one of id and factory")
        return self


class LogsConfig(_Strict):
    """The arguments of `read_logs`, which checks them."""

    source: Name
    observation: str | list[str] | None = None
    action: str | list[str] | None = None
    reward: str | None = None
    episode: str | None = None
    step: str | None = None
    probability: str | Number | dict[Any, str | Number] | None = None
    terminated: str | bool | None = None
    types: dict[str, str] | None = None
    unit: str | bool | None = None
    time: str | None = None
    held_out: Number = 0.3
    seed: Integer = 0


class RowsConfig(_Strict):
    """The arguments of `read_rows`, which checks them. `source` is a path, or a function that returns a table."""

    source: Name
    observation: str | list[str]
    actions: list[Any]
    reward: str
    types: dict[str, str] | None = None
    unit: str | bool | None = None
    time: str | None = None
    held_out: Number = 0.3
    seed: Integer = 0


class ConstraintConfig(_Strict):
    name: str
    at_most: Number | None = None
    at_least: Number | None = None
    signal: str | None = None
    episode_range: tuple[Number, Number] | None = None
    probability: Number | None = None
    batched: bool = False
    per: str | None = None
    by: str | None = None


class CertificateConfig(_Strict):
    episodes: Count | None = None
    confidence: Annotated[Number, Field(gt=0, lt=1)] = 0.95


class Config(Amount, Settings):
    """A config file: the problem, the amount of training and the settings."""

    version: Literal[3] = 3
    env: EnvConfig | None = None
    logs: LogsConfig | None = None
    rows: RowsConfig | None = None
    constraints: list[ConstraintConfig]
    certificate: CertificateConfig = CertificateConfig()
    import_paths: list[str] = []

    @model_validator(mode="after")
    def _one_problem(self) -> Self:
        given = [key for key in SOURCES if getattr(self, key)]
        if not given:
            raise ValueError("env: this key is required, unless the config has logs or rows")
        if len(given) > 1:
            raise ValueError(f"give one of {given[0]} and {given[1]}, not both")
        return self

    @property
    def source_key(self) -> str:
        return next(key for key in SOURCES if getattr(self, key))

    @property
    def env_name(self) -> str | None:
        return (self.env.id or self.env.factory) if self.env else None

    @property
    def env_kwargs(self) -> dict[str, Any]:
        """As a file would hold them."""
        return self.env.model_dump(mode="json")["kwargs"] if self.env else {}


Checked = TypeVar("Checked", bound=BaseModel)
_SECTIONS: dict[Any, type[BaseModel]] = {
    "env": EnvConfig,
    "logs": LogsConfig,
    "rows": RowsConfig,
    "constraints": ConstraintConfig,
    "certificate": CertificateConfig,
}
_PLAINER_MESSAGES = {
    "device": "should be auto, cpu, cuda or cuda:N",
    "pretrained": "should be a name or a path, or a mapping from parts of the observation to those",
    "trained_layers": "should be a number of layers, or all",
    "pool_stages": "should be true, false or auto",
}


def validate(schema: type[Checked], values: Mapping[str, Any]) -> Checked:
    """Check `values`, reporting each fault by its key path."""
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        faults: dict[str, str] = {}
        for fault in error.errors():
            faults.setdefault(*_describe(schema, fault))
        raise InputError("\n".join(faults.values())) from None


def _describe(schema: type[BaseModel], fault: Any) -> tuple[str, str]:
    """Return a fault's key path, and its message."""
    location, message = fault["loc"], fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if not location:
        return message, f"{message}."
    keys = _SECTIONS.get(location[0], schema).model_fields
    if fault["type"] == "extra_forbidden":
        path, keys = ".".join(map(str, location)), keys if len(location) > 1 else schema.model_fields
        hint = suggest(location[-1], keys) or f" The keys are {', '.join(keys)}."
        return path, f"unknown key '{path}'.{hint}"
    # A union adds the name of each alternative to the location.
    path = ".".join(str(part) for part in location if isinstance(part, int) or part in (location[0], *keys))
    if fault["type"] == "missing":
        return path, f"{path}: this key is required."
    if fault["type"] == "model_type":
        message = f"should be a mapping with keys among {', '.join(keys)}"
    return path, f"{path}: {_PLAINER_MESSAGES.get(path, message)}, found {fault['input']!r}."
