"""The migration of checkpoints of formats 1 and 2. The numbers here are those of the releases that wrote them."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from rpgpd_torch.errors import InputError
from rpgpd_torch.runs.state import Tree
from rpgpd_torch.settings.resolved import MethodSettings, NetworkSettings

# How the paths begin that these formats may lack. Those entries start as in a new run.
ABSENT = (
    *(f"learner.{each}" for each in ("warm_up", "kept_data", "ledger.estimate", "ledger.multipliers")),
    *(f"learner.loop.replay.{each}" for each in ("tally.masks_vary", "columns.spending", "grading", "hazards")),
    *(f"learner.loop.{each}" for each in ("critic.calibration", "judge.evidence", "judge.previous")),
    "learner.loop.schedule.worst_return",
)
# A layer with more inputs than this learnt more slowly: by format, and by whether its inputs were centred.
WIDEST = {1: (160, 160), 2: (32, 128)}


def migrated_state(
    stored: Tree, new: Tree, weights: dict[str, Any], version: int, settings: MethodSettings, centred: bool
) -> Tree:
    """Return a checkpoint's state in today's format.

    Args:
        new, weights: The state of a new learner of the same config, and its entries by path.
        centred: Whether the heads standardise their inputs.
    """
    if not isinstance(settings, NetworkSettings):
        return stored

    def rate_of(path: str) -> float:
        weight: Tensor = weights[path]
        is_feature = ".features." in path
        rate = settings.feature_learning_rate if is_feature else settings.learning_rate
        if weight.ndim != 2 or ".hazards." in path or (is_feature and settings.pretrained):
            return rate
        return rate * min(1.0, WIDEST[version][centred and not is_feature] / weight.shape[-1])

    state = _with_named_moments(stored, new, rate_of)
    if not settings.paper:
        totals = state["attributes"]["learner"]["attributes"]["loop"]["attributes"]["judge"]["attributes"]
        for retired in ("weight", "squared_weight"):
            totals.pop(retired, None)
    return state


def _with_named_moments(stored: Tree, new: Tree, rate_of: Callable[[str], float]) -> Tree:
    """Adam's moments were stored by position, with the weights grouped by their learning rates."""
    if not (isinstance(stored, dict) and isinstance(new, dict)):
        return stored
    if "moments" not in new:
        return {name: _with_named_moments(each, new.get(name), rate_of) for name, each in stored.items()}
    rates = {path: rate_of(path) for path in new["moments"]}
    order = [path for rate in dict.fromkeys(rates.values()) for path in rates if rates[path] == rate]
    by_position = dict(stored["attributes"]["optimiser"]["optimiser"]["items"])
    if max(by_position, default=0) >= len(order):
        raise InputError(f"it has Adam's moments for {max(by_position) + 1} weights, where {len(order)} are trained.")
    return {"moments": {path: by_position.get(position, {"items": []}) for position, path in enumerate(order)}}
