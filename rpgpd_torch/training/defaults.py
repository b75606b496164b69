"""The settings that follow from the method and the problem."""

import warnings
from dataclasses import fields
from typing import Any, TypeVar

from rpgpd_torch.errors import InputError
from rpgpd_torch.settings.resolved import FixedRates, NetworkSettings, PaperRates, TableSettings
from rpgpd_torch.settings.schema import Settings, validate
from rpgpd_torch.spaces.observations import Rows
from rpgpd_torch.training.problem import Problem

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
TABLE_ONLY = "pool_stages", "solver", "coreset", "lookahead"
NEURAL_ONLY = (
    *NEURAL,
    *("pretrained", "image_size", "max_tokens", "trained_layers", "unfreeze_after", "share_features"),
    *("function_class", "feature_learning_rate", "foresight", "replay_size"),
)


Resolved = TypeVar("Resolved", TableSettings, NetworkSettings, PaperRates, FixedRates)


def resolve(settings: Settings, problem: Problem) -> TableSettings | NetworkSettings:
    """Fill in the defaults, and refuse keys that do not apply to the problem."""
    given = {key: value for key, value in settings if value is not None and key in Settings.model_fields}
    for key in given.keys() & set(NEURAL_ONLY if problem.tabular else TABLE_ONLY):
        if problem.tabular:
            raise InputError(
                f"{key} is for neural features, but this problem gets a table. Set features=mlp, or drop it."
            )
        raise InputError(f"{key} is for a table of states, but this problem gets neural features. Drop it.")
    if settings.workers and problem.source is None:
        raise InputError("workers step environments, but this problem is sampled from its model. Drop workers.")
    defaults = {**BY_METHOD[settings.method, settings.sampling], "horizon": problem.horizon}
    defaults |= _table(settings, problem) if problem.tabular else _neural(settings, problem)
    values = dict(validate(Settings, defaults | given))
    values["rates"] = _pick(PaperRates, values) if settings.method == "paper" else _pick(FixedRates, values)
    return _pick(TableSettings, values) if problem.tabular else _pick(NetworkSettings, values)


def _pick(kind: type[Resolved], values: dict[str, Any]) -> Resolved:
    return kind(**{each.name: values[each.name] for each in fields(kind)})


def _table(settings: Settings, problem: Problem) -> dict[str, Any]:
    anchored, own_features = settings.method == "anchored", problem.features is not None and settings.features is None
    return {
        "features": None if own_features else "one_hot",
        "solver": "closed_form",
        "lookahead": anchored and settings.sampling == "off_policy",
        # Shared features let one state's data speak for another at a different stage, which no test on a
        # single pair can check.
        "pool_stages": "auto" if anchored and not own_features else False,
    }


def _neural(settings: Settings, problem: Problem) -> dict[str, Any]:
    if settings.function_class and settings.critic != "mlp":
        raise InputError("function_class is for StableBonus, which needs critic=mlp.")
    if settings.foresight and settings.method == "paper":
        raise InputError("foresight is for method=anchored: the paper's values see to the horizon. Drop it.")
    rows = problem.observations
    features = settings.features or (None if settings.pretrained else _built_in(rows, settings.history))
    images = any(leaf.is_image or leaf.is_stack for leaf in (rows.of_state if settings.features else rows.pictures))
    frozen = settings.pretrained and not (settings.trained_layers or settings.unfreeze_after)
    is_cheap = frozen or features in ("numbers", "mlp", "fourier")
    rate = settings.learning_rate or NEURAL["learning_rate"]
    return {
        **NEURAL,
        **({} if is_cheap and not rows.queue else {"minibatch_size": COSTLY_MINIBATCH}),
        **({"width": CONTINUOUS_WIDTH} if problem.actions.continuous else {}),
        "ridge": 1.0,
        "margin": NEURAL_MARGIN if settings.method == "anchored" else 0.0,
        "features": features,
        "share_features": images and settings.pretrained is None,
        "feature_learning_rate": rate / 10 if settings.pretrained else rate,
    }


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
