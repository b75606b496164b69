"""Filling a new run from a checkpoint: all of it on a resume, or the parts that still apply for `start_from`."""

from typing import Any

import torch
from torch import Tensor

from rpgpd_torch.algorithms.neural.algorithm import ActorCritic, NeuralAlgorithm
from rpgpd_torch.algorithms.rows.algorithm import RowAlgorithm
from rpgpd_torch.algorithms.tabular.algorithm import TabularAlgorithm
from rpgpd_torch.algorithms.tabular.features import OneHot
from rpgpd_torch.arrays import beside
from rpgpd_torch.constraints import INPUTS, Constraint, Spending
from rpgpd_torch.errors import InputError
from rpgpd_torch.migrations.checkpoints import restorable
from rpgpd_torch.models.feature_map import FeatureMap
from rpgpd_torch.policy.policy import describe_policy
from rpgpd_torch.runs.checkpoint import Checkpoint
from rpgpd_torch.runs.layout import entries, require_layout
from rpgpd_torch.runs.run import Run
from rpgpd_torch.runs.state import Capture, Restore, loop_of

Positions = list[int | None]
"""For each new entry of an axis, the earlier entry that it takes, or None."""


def restore(checkpoint: Checkpoint, parts: dict[str, Any]) -> None:
    """Fill the parts of a new run, of which one is the `learner`. Nothing is changed unless all entries fit."""
    run, capture = parts["learner"], Capture()
    now = describe_policy(run.policies[0])
    for key in ("horizon", "observations", "actions", "action_grid", "head"):
        if now[key] != checkpoint.policy[key]:
            raise InputError(f"the run was trained with {key} {checkpoint.policy[key]}, but now has {now[key]}.")
    new = {name: capture(each, name) for name, each in parts.items()}
    expected = dict(entries({"attributes": new}, capture.tensors))
    try:
        state, absent = restorable(checkpoint.version, checkpoint.policy, checkpoint.state, new)
        require_layout(dict(entries({"attributes": state}, checkpoint.tensors)), expected, run, absent)
        fill = Restore(checkpoint.tensors, run.device, capture.paths)
        for name, part in parts.items():
            fill(part, state[name])
        if checkpoint.has_old_network:
            _Transfer(run, checkpoint, [*range(1 + len(run.source.constraints))]).behind_actor(run.algorithm)
    except (RuntimeError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"the checkpoint does not fit the config or the features given: {error}") from error


def take_over(run: Run, checkpoint: Checkpoint, columns: Positions, with_data: bool) -> bool:
    """Give a new run an earlier one's policy, critic and multipliers. Return False if they are of other signals.

    Args:
        columns: For the reward and each constraint, the earlier signal that it is.
    """
    transfer, algorithm, new = _Transfer(run, checkpoint, columns), run.algorithm, _entries_of(run)
    run.kept_data = with_data
    if isinstance(algorithm, TabularAlgorithm):
        transfer.table(algorithm, with_data)
    elif isinstance(algorithm, ActorCritic):
        transfer.network(algorithm, with_data)
    elif isinstance(algorithm, RowAlgorithm) and not transfer.rows(algorithm):
        return False
    require_layout(_entries_of(run), new, run)
    return True


def _entries_of(run: Run) -> dict[str, Any]:
    capture = Capture()
    tree = capture(run, "learner")
    # Views keep their shapes when a weight is given new data.
    return dict(entries(tree, {name: each.detach() for name, each in capture.tensors.items()}, "learner"))


class _Transfer:
    """`stored` has the earlier algorithm's parts by stored name. `constraints` are the `columns` without the reward."""

    def __init__(self, run: Run, checkpoint: Checkpoint, columns: Positions) -> None:
        self.restore, self.stored = Restore(checkpoint.tensors, run.device), loop_of(checkpoint.state)
        self.columns = columns
        self.constraints = [None if each is None else each - 1 for each in columns[1:]]
        self.horizon, self.old_horizon = run.source.horizon, checkpoint.policy["horizon"]
        self.spending = run.source.spending
        self.old_spending = Spending([Constraint(**each) for each in checkpoint.policy["limits"]])

    def table(self, algorithm: TabularAlgorithm, with_data: bool) -> None:
        actor, anchor, dual = algorithm.actor, algorithm.anchor, algorithm.dual
        dual.multipliers = dual.anchor = _picked(self._attribute("dual", "anchor"), 1, self.constraints)
        cells, old_cells = self.spending.nearest_cells(self.old_spending), self.old_spending.cells
        # One-hot weights are by action, observation and cell. A problem's own features have a block for each cell.
        shape, axis = ((-1, old_cells), 3) if isinstance(actor.features, OneHot) else ((old_cells, -1), 2)

        def by_new_cells(name: str, weights: Tensor) -> Tensor:
            if name != "weights":
                return actor.state_dict()[name]
            weights = _picked(weights.unflatten(2, shape), axis, cells).flatten(2)
            if actor.horizon > 1 and weights.shape[1] == self.old_horizon:
                return weights[:, _stretched(self.old_horizon, self.horizon)]
            return weights[:, : self.horizon]

        self.restore(actor, self.stored["actor"], by_new_cells)
        if actor.blocked is not None:
            actor.blocked = _picked(actor.blocked.unflatten(1, (-1, old_cells)), 2, cells).flatten(1)
        if anchor.rate:
            anchor.table = actor().clamp(min=anchor.floor)
        if with_data:
            # The margin follows the amount of data, so the count of its episodes goes with it.
            self.restore(algorithm.totals, self.stored["judge"])
            self._keep_signals(algorithm.totals, expected=1, bias=1, variance=1)
            self.restore(algorithm.replay, self.stored["replay"])
            self._keep_signals(algorithm.replay.counter, sums=2, squares=2, lowest=1, highest=1)
        algorithm.lengthen(actor.weights.shape[1])

    def rows(self, algorithm: RowAlgorithm) -> bool:
        """Take the policy and the critic, unless they are of other signals. The multipliers are solved for anew."""
        critic, stored, head = algorithm.critic, self.stored["critic"]["attributes"], algorithm.actor.head
        weights = self._weights("actor")
        if weights["head.weights"].shape != head.weights.shape:
            return False
        # A target is known by the first outcome that it predicts. One that was constant before had none.
        readouts = weights["head.readout"], head.readout
        old, new = ([row.nonzero()[:1].tolist() for row in each[1:]] for each in readouts)
        targets: Positions = [old.index(each) if each in old else None for each in new]

        def adapt(name: str, weights: Tensor) -> Tensor:
            if name == "head.readout":
                return torch.cat([weights[:1], _picked(weights[1:], 0, targets)])
            is_by_target = name.removeprefix("head.ensemble.") in ("output", "linear", "bias")
            return _picked(weights, 1, targets) if is_by_target else weights

        self.restore(algorithm.actor, self.stored["actor"], adapt)
        self.restore(critic.ensemble, stored["ensemble"], adapt)
        self.restore(critic, {"attributes": {name: stored[name] for name in ("features", "is_scaled")}})
        return True

    def network(self, algorithm: ActorCritic, with_data: bool) -> None:
        actor, changed = algorithm.actor, {}
        last = "head.hidden.layer" if actor.head.sizes["width"] else "head.output"
        if self.horizon != self.old_horizon:
            side = actor.head.side - self.spending.width + self.old_spending.width
            changed = _retimed(self._weights("actor"), last, actor.head.hidden.clock, side)

        def adapt(name: str, weights: Tensor) -> Tensor:
            weights = changed.get(name, weights)
            return self._with_new_limits(weights) if name == f"{last}.weight" else weights

        self.restore(actor, self.stored["actor"], adapt)
        actor.cache.clear()  # Its codes are those of the new features' first weights.
        self.behind_actor(algorithm)
        if with_data:
            replay = self.restore(algorithm.replay, self.stored["replay"])
            self._keep_signals(replay, low=0, high=0)
            replay.columns |= {"signals": _picked(replay.columns["signals"], 1, self.columns)}

    def behind_actor(self, algorithm: ActorCritic) -> None:
        """Take the multipliers, and what fits of the other networks. `algorithm.actor` must hold the policy already."""
        multipliers = self._attribute("dual", "centre") * self._attribute("dual", "shift").exp()
        algorithm.dual.centre = _picked(multipliers, 0, self.constraints)
        zoom = algorithm.axes.zoom
        if "zoom" in self.stored:
            zoom.middle, zoom.scale = (self._attribute("zoom", each) for each in ("middle", "scale"))
        algorithm.shifted.adopt_policy()
        critic, stored = algorithm.critic, self._weights("critic")
        if isinstance(critic.features, FeatureMap):  # It has fine-tuned them apart from the policy's.
            critic.features.become(algorithm.actor.features)
            wanted = [name for name in critic.state_dict() if name.startswith(("features.", "inputs.standardise."))]
            critic.load_state_dict({name: stored[name] for name in wanted}, strict=False)
        if isinstance(algorithm, NeuralAlgorithm):
            algorithm.is_behind = True
        if "shifted" in self.stored:
            self._take_shift_blocks(algorithm, self._weights("shifted"))
            self._take_ensemble(algorithm, stored)
        if "zoom" in self.stored and not isinstance(algorithm, NeuralAlgorithm):  # Logs keep their own scale.
            algorithm.rezoom(0 * zoom.middle, torch.ones_like(zoom.scale))

    def _take_shift_blocks(self, algorithm: ActorCritic, stored: dict[str, Tensor]) -> None:
        """Take how the policy answers to each multiplier. A layer with other inputs learns that anew."""
        actor = algorithm.shifted
        if stored["anchor.weight"].shape[1:] == actor.anchor.weight.shape[1:]:
            for each in (actor.anchor, actor.fitted):
                each.weight.data[1:] = _picked(stored["anchor.weight"], 0, self.columns[1:])
                each.bias.data[1:] = _picked(stored["anchor.bias"], 0, self.columns[1:])

    def _take_ensemble(self, algorithm: ActorCritic, stored: dict[str, Tensor]) -> None:
        """A new signal's heads start at zero. With another horizon or other inputs, the whole critic starts afresh."""
        critic, first = algorithm.critic, "ensemble.hidden.0.weight"
        has_same_inputs = stored[first].shape == critic.get_parameter(first).shape
        if not (has_same_inputs and stored["inputs.clock"].equal(critic.inputs.clock)):
            return
        components = len(stored["unit"])
        columns, taken = [*self.columns, components - 1], {}
        for name, each in stored.items():
            if name.startswith(("ensemble.hidden.", "items.")):
                taken[name] = each
            elif name.startswith("ensemble.heads."):
                taken[name] = _picked(torch.unflatten(each, 2, (components, -1)), 2, columns).flatten(2)
            elif name in ("rate", "unit", "low", "high"):
                taken[name] = _picked(each, 0, columns)
        critic.load_state_dict(taken, strict=False)

    def _with_new_limits(self, weights: Tensor) -> Tensor:
        """A layer's last inputs are the spending. Those of a new limit start with no weight."""
        first, old = weights.shape[1] - self.old_spending.width, self.old_spending.names
        inputs: Positions = [*range(first)]
        for limit in self.spending.names:
            inputs += [first + INPUTS * old.index(limit) + each if limit in old else None for each in range(INPUTS)]
        return _picked(weights, 1, inputs)

    def _keep_signals(self, part: object, **axes: int) -> None:
        """Rearrange a restored part for the new signals. `axes` are theirs, by the name of the attribute."""
        for name, axis in axes.items():
            setattr(part, name, _picked(getattr(part, name), axis, self.columns))

    def _attribute(self, part: str, name: str) -> Tensor:
        return self.restore(None, self.stored[part]["attributes"][name])

    def _weights(self, part: str) -> dict[str, Tensor]:
        return self.restore(None, self.stored[part]["weights"])


def _picked(values: Tensor, axis: int, positions: Positions) -> Tensor:
    """Take these entries along an axis, and zeros where there is None."""
    zeros = values.new_zeros([1 if each == axis else size for each, size in enumerate(values.shape)])
    index = [values.shape[axis] if each is None else each for each in positions]
    padded = torch.cat([values, zeros], axis)
    return padded.index_select(axis, torch.tensor(index, dtype=torch.long, device=values.device))


def _stretched(before: int, now: int) -> list[int]:
    """Return, for each of `now` stages, the one of `before` that lies as far into its episode."""
    return [stage * before // now for stage in range(now)]


def _retimed(earlier: dict[str, Tensor], layer: str, clock: Tensor, spending: int) -> dict[str, Tensor]:
    """Return the weights of an actor that change with the `clock`, by least squares over the stages.

    The fit is exact where each new stage has an input of its own.

    Args:
        earlier: The `state_dict` for the earlier horizon.
        layer: The name of the one that reads the clock.
        spending: The number of its inputs that come after the clock.
    """
    old, new = earlier["head.hidden.clock"].cpu().double(), clock.cpu().double()
    fit = torch.linalg.pinv(torch.nn.functional.pad(new, (0, 1), value=1.0)) @ old[_stretched(len(old), len(new))]
    weight = earlier[f"{layer}.weight"]
    first, timed, last = weight.split([weight.shape[1] - old.shape[1] - spending, old.shape[1], spending], 1)
    by_stage = timed @ beside(fit.T.float(), weight)
    return {
        "head.hidden.clock": clock,
        f"{layer}.weight": torch.cat([first, by_stage[:, :-1], last], dim=1),
        f"{layer}.bias": earlier[f"{layer}.bias"] + by_stage[:, -1],
    }
