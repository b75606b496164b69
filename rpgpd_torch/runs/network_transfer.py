"""Filling a new neural algorithm from a checkpoint that it did not write."""

from typing import Any

import torch
from torch import Tensor

from rpgpd_torch.algorithms.neural.algorithm import ActorCritic, NeuralAlgorithm
from rpgpd_torch.models.feature_map import FeatureMap
from rpgpd_torch.runs.state import Restore

Positions = list[int | None]
"""For each new entry of an axis, the earlier entry that it takes, or None."""


def picked(values: Tensor, axis: int, positions: Positions) -> Tensor:
    """Take these entries along an axis, and zeros where there is None."""
    zeros = values.new_zeros([1 if each == axis else size for each, size in enumerate(values.shape)])
    index = [values.shape[axis] if each is None else each for each in positions]
    padded = torch.cat([values, zeros], axis)
    return padded.index_select(axis, torch.tensor(index, dtype=torch.long, device=values.device))


def of_constraints(columns: Positions) -> Positions:
    """Return positions among the constraints, from those among the signals."""
    return [None if each is None else each - 1 for each in columns[1:]]


def go_on_from(algorithm: ActorCritic, stored: dict[str, Any], restore: Restore, columns: Positions) -> None:
    """Take the multipliers, and what fits of the actor and the critic. `algorithm.actor` must hold the policy already.

    Args:
        stored: The earlier algorithm's parts, by stored name.
        columns: For the reward and each constraint, the earlier signal that it is.
    """
    centre, shift = (restore(None, stored["dual"]["attributes"][each]) for each in ("centre", "shift"))
    algorithm.dual.centre = picked(centre * shift.exp(), 0, of_constraints(columns))
    algorithm.shifted.adopt_policy()
    critic = restore(None, stored["critic"]["weights"])
    _take_critics_features(algorithm, critic)
    if isinstance(algorithm, NeuralAlgorithm):
        algorithm.is_behind = True
    if "shifted" in stored:
        _take_shift_blocks(algorithm, restore(None, stored["shifted"]["weights"]), columns)
        _take_ensemble(algorithm, critic, columns)


def _take_critics_features(algorithm: ActorCritic, stored: dict[str, Tensor]) -> None:
    """A critic that has features of its own has fine-tuned them apart from the policy's."""
    critic = algorithm.critic
    if isinstance(critic.features, FeatureMap):
        critic.features.become(algorithm.actor.features)
        wanted = {name for name in critic.state_dict() if name.startswith(("features.", "inputs.standardise."))}
        critic.load_state_dict({name: stored[name] for name in wanted}, strict=False)


def _take_shift_blocks(algorithm: ActorCritic, stored: dict[str, Tensor], columns: Positions) -> None:
    """How the policy answers to each multiplier. A layer with other inputs learns that anew."""
    actor = algorithm.shifted
    if stored["anchor.weight"].shape[1:] == actor.anchor.weight.shape[1:]:
        for each in (actor.anchor, actor.fitted):
            each.weight.data[1:] = picked(stored["anchor.weight"], 0, columns[1:])
            each.bias.data[1:] = picked(stored["anchor.bias"], 0, columns[1:])


def _take_ensemble(algorithm: ActorCritic, stored: dict[str, Tensor], columns: Positions) -> None:
    """A new signal's heads start at zero. With another horizon or other inputs, the whole critic starts afresh."""
    critic, first = algorithm.critic, "ensemble.hidden.0.weight"
    has_same_inputs = stored[first].shape == critic.get_parameter(first).shape
    if not (has_same_inputs and stored["inputs.clock"].equal(critic.inputs.clock)):
        return
    components = len(stored["unit"])
    columns, taken = [*columns, components - 1], {}
    for name, each in stored.items():
        if name.startswith(("ensemble.hidden.", "items.")):
            taken[name] = each
        elif name.startswith("ensemble.heads."):
            taken[name] = picked(torch.unflatten(each, 2, (components, -1)), 2, columns).flatten(2)
        elif name in ("rate", "unit", "low", "high"):
            taken[name] = picked(each, 0, columns)
    critic.load_state_dict(taken, strict=False)
