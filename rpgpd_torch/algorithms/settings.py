"""The settings with the defaults that follow from the method and the problem."""

import warnings
from dataclasses import dataclass, fields
from typing import Any, Literal

import torch

from rpgpd_torch.config.schema import Settings, validate
from rpgpd_torch.errors import InputError
from rpgpd_torch.sources.source import Source
from rpgpd_torch.spaces.observations import Rows

# A smaller table stays on the CPU. Its sweep is thousands of tiny operations, and a GPU takes longer to start each.
LARGE_TABLE = 10_000_000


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


class MethodSettings(Settings):
    """The settings that an algorithm reads. Those that are listed again have been given their defaults."""

    horizon: int
    anchor_rate: float
    margin: float
    ridge: float

    @property
    def paper(self) -> bool:
        return self.method == "paper"

    @property
    def on_policy(self) -> bool:
        return self.sampling == "on_policy"

    @property
    def rates(self) -> PaperRates | FixedRates:
        kind = PaperRates if self.paper else FixedRates
        return kind(**{each.name: getattr(self, each.name) for each in fields(kind)})


class TableSettings(MethodSettings):
    """Without `features`, the problem's own are used. Without a `coreset`, one is designed."""

    lookahead: bool
    pool_stages: bool | Literal["auto"]
    solver: Literal["closed_form", "autograd"]

    @property
    def has_sparse_data(self) -> bool:
        """Whether few pairs have data: in one batch, or when a good policy acts from the start."""
        return self.on_policy or self.start_from is not None


class NetworkSettings(MethodSettings):
    """A key that is still None is an option which is off."""

    share_features: bool
    width: int
    actor_width: int
    learning_rate: float
    feature_learning_rate: float
    critic_epochs: float
    actor_epochs: float
    minibatch_size: int
    replay_ratio: float


PAPER_TAU = 0.02
PAPER = {"tau": PAPER_TAU, "bonus_radius": 0.4, "margin": 0.0, "anchor_rate": 0.0, "ridge": 1.0}
ANCHORED = {"margin": 3.8, "anchor_rate": 0.2}
BY_METHOD: dict[tuple[str, str], dict[str, Any]] = {
    ("paper", "off_policy"): {**PAPER, "step_size": 0.05},
    ("paper", "on_policy"): {**PAPER, "step_size": 0.02},
    ("anchored", "off_policy"): {**ANCHORED, "ridge": 1e-6},
    ("anchored", "on_policy"): {**ANCHORED, "ridge": 1e-2, "margin": 6.0},
}
NEURAL: dict[str, Any] = {
    "width": 64,
    "actor_width": 64,
    "critic": "linear",
    "learning_rate": 1e-3,
    "critic_epochs": 1.0,
    "actor_epochs": 1.0,
    "minibatch_size": 256,
    "replay_ratio": 2.0,
}
# With continuous actions the critic must learn slopes in the action, and not only a value for each level.
CONTINUOUS_WIDTH = 128
# The minibatch where features other than the built-in MLP are trained, since each row then costs far more.
COSTLY_MINIBATCH = 64
# A network's margin. Its standard errors are those of its last episodes alone, so they are wider than a table's.
NEURAL_MARGIN = 2.5
# On rows the margin is beyond the certificate's own width: on frozen features, and on trained ones. The first is less,
# since an ensemble errs less than its validated members.
ROW_MARGINS = 0.7, 1.15
# On logs of one step, a certificate then shows the budget to be kept over nine times in ten.
LOGGED_MARGIN = 1.5
ROW_WIDTH = 32
FINE_TUNING_MINIBATCH = 32
TABLE_ONLY = "pool_stages", "solver", "coreset", "lookahead"
NEURAL_ONLY = (
    *NEURAL,
    *("pretrained", "image_size", "max_tokens", "trained_layers", "unfreeze_after", "share_features"),
    *("function_class", "feature_learning_rate", "foresight", "replay_size", "lora", "precision", "compile"),
)


def resolve(settings: Settings, problem: Source) -> TableSettings | NetworkSettings:
    """Fill in the defaults, and refuse keys that do not apply to the problem."""
    given = settings.model_dump(include=set(Settings.model_fields), exclude_defaults=True)
    for key in given:
        if problem.tabular and key in NEURAL_ONLY:
            raise InputError(
                f"{key} is for neural features, but this problem gets a table. Set features=mlp, or drop it."
            )
        if not problem.tabular and key in TABLE_ONLY:
            raise InputError(f"{key} is for a table of states, but this problem gets neural features. Drop it.")
    if settings.workers and problem.env is None:
        raise InputError("workers step environments, but this problem is sampled from its model. Drop workers.")
    defaults = {**BY_METHOD[settings.method, settings.sampling], "horizon": problem.horizon}
    if problem.tabular:
        return validate(TableSettings, defaults | _table(settings, problem) | given)
    return validate(NetworkSettings, defaults | _neural(settings, problem) | given)


def _table(settings: Settings, problem: Source) -> dict[str, Any]:
    anchored, own_features = settings.method == "anchored", problem.features is not None and settings.features is None
    return {
        "features": None if own_features else "one_hot",
        "solver": "closed_form",
        "lookahead": anchored and settings.sampling == "off_policy",
        # Shared features let one state's data speak for another at a different stage, which no test on a
        # single pair can check.
        "pool_stages": "auto" if anchored and not own_features else False,
    }


def _neural(settings: Settings, problem: Source) -> dict[str, Any]:
    if settings.function_class and settings.critic != "mlp":
        raise InputError("function_class is for StableBonus, which needs critic=mlp.")
    if settings.foresight and settings.method == "paper":
        raise InputError("foresight is for method=anchored: the paper's values see to the horizon. Drop it.")
    rows = problem.observations
    features = settings.features or (None if settings.pretrained else _built_in(rows, settings.history))
    images = any(leaf.is_image or leaf.is_stack for leaf in (rows.of_state if settings.features else rows.pictures))
    frozen = settings.pretrained and not (settings.trained_layers or settings.unfreeze_after or settings.lora)
    is_cheap = frozen or features in ("numbers", "bins", "mlp", "fourier")
    is_costly = not is_cheap or bool(rows.queue)
    rate = settings.learning_rate or NEURAL["learning_rate"]
    defaults = NEURAL | {
        "ridge": 1.0,
        "margin": NEURAL_MARGIN if settings.method == "anchored" else 0.0,
        "features": features,
        "share_features": images and settings.pretrained is None,
        # Adapters start from nothing, as new layers do.
        "feature_learning_rate": rate / 10 if settings.pretrained and not settings.lora else rate,
    }
    if is_costly:
        defaults["minibatch_size"] = COSTLY_MINIBATCH
    if problem.actions.continuous:
        defaults["width"] = CONTINUOUS_WIDTH
    if not problem.decisions:
        return defaults

    is_logged = bool(problem.decisions.logged)
    if features == "mlp" and not settings.features:
        features = "numbers" if is_logged else "bins"
    is_trained = is_costly or (features == "mlp" and not settings.pretrained)
    if settings.pretrained and is_trained:
        defaults["minibatch_size"] = FINE_TUNING_MINIBATCH
    margin = LOGGED_MARGIN if is_logged else ROW_MARGINS[is_trained]
    return defaults | {"features": features, "width": ROW_WIDTH, "margin": margin, "stationary": not is_logged}


def _built_in(rows: Rows, history: int) -> str:
    """With a history or a queue, the layers are in the actor's head."""
    for leaf in rows.of_state:
        if (leaf.is_image or leaf.is_stack) and leaf not in rows.pictures:
            warnings.warn(
                f"{leaf.name} of shape {leaf.shape} is read as a table of numbers, each with its own scale, and not as "
                "a picture. Set features=cnn if it is one, or features=mlp to agree.",
                stacklevel=1,
            )
    return "cnn" if rows.pictures else "numbers" if history > 1 or rows.queue else "mlp"


def choose_device(name: str, table: int | None = None, module: object = None) -> torch.device:
    """`auto` heeds the number of entries, if this is for a `table`, and the GPU that a user's `module` is on."""
    if name == "auto":
        if not torch.cuda.is_available() or (table is not None and table < LARGE_TABLE):
            return torch.device("cpu")
        devices = (each.device for each in module.parameters()) if isinstance(module, torch.nn.Module) else ()
        return next((each for each in devices if each.type == "cuda"), torch.device("cuda"))
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device '{name}' is not available: PyTorch sees {torch.cuda.device_count()} CUDA devices. "
            "Use device=cpu or auto."
        )
    return device
