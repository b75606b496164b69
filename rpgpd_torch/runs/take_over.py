"""Filling a new learner with an earlier run's policy, and with its critic, multipliers and data where they apply."""

from typing import Any

import torch
from torch import Tensor, nn

from rpgpd_torch.constraints import Constraint
from rpgpd_torch.data.hazards import Hazards
from rpgpd_torch.errors import InputError
from rpgpd_torch.features.finite import OneHot
from rpgpd_torch.runs.earlier_run import EarlierRun
from rpgpd_torch.runs.layout import entries, require_layout
from rpgpd_torch.runs.retime import retimed, stretched
from rpgpd_torch.runs.state import Adapt, Capture, Restore, Tree
from rpgpd_torch.settings.schema import Config
from rpgpd_torch.spending import INPUTS, Spending
from rpgpd_torch.table.actor import LinearSoftmax
from rpgpd_torch.table.anchor import TableAnchor
from rpgpd_torch.table.counts import with_stages
from rpgpd_torch.training.learner import Learner

Positions = list[int | None]
"""For each new entry of an axis, the earlier entry that it takes, or None."""


def take_over(learner: Learner, earlier: EarlierRun, config: Config) -> None:
    checkpoint, problem = earlier.checkpoint, learner.problem
    if problem.tabular != (checkpoint.policy["encoder"] is None):
        kinds = ("a table", "a network")[:: -1 if problem.tabular else 1]
        raise InputError(f"start_from: the run {earlier.path} learnt {kinds[0]}, but this problem gets {kinds[1]}.")
    stored = checkpoint.state["learner"]["attributes"]["loop"]["attributes"]
    spending = Spending([Constraint(**each) for each in checkpoint.policy["limits"]])
    restore, horizon = Restore(checkpoint.tensors, learner.device), checkpoint.policy["horizon"]
    transfer = _Transfer(learner, restore, stored, earlier.columns(config), spending, horizon)
    with_data = earlier.data_holds(problem, config) and earlier.config.sampling == config.sampling == "off_policy"
    new = _entries_of(learner)
    try:
        transfer.multipliers()
        (transfer.table if problem.tabular else transfer.network)(with_data)
        require_layout(_entries_of(learner), new, learner)
    except (RuntimeError, InputError, KeyError, IndexError) as error:
        raise InputError(f"start_from: the run {earlier.path} does not fit these features: {error}") from error
    learner.kept_data = with_data


def _entries_of(learner: Learner) -> dict[str, Any]:
    capture = Capture()
    tree = capture(learner, "learner")
    # Views keep their shapes when a weight is given new data.
    return dict(entries(tree, {name: each.detach() for name, each in capture.tensors.items()}, "learner"))


class _Transfer:
    """Works on the stored names of the checkpoint's format.

    Args:
        columns: Of the signals.
        spending, horizon: The earlier run's.
    """

    def __init__(
        self,
        learner: Learner,
        restore: Restore,
        stored: dict[str, Any],
        columns: Positions,
        spending: Spending,
        horizon: int,
    ) -> None:
        self.loop: Any = learner.loop
        self.restore, self.stored, self.columns = restore, stored, columns
        self.old_spending, self.spending = spending, learner.problem.spending
        self.old_horizon, self.horizon = horizon, learner.problem.horizon

    def multipliers(self) -> None:
        prices = self.restore(None, self.stored["dual"]["attributes"]["anchor"])
        constraints = [None if each is None else each - 1 for each in self.columns[1:]]
        self.loop.dual.multipliers = self.loop.dual.anchor = _picked(prices, 1, constraints)

    def table(self, with_data: bool) -> None:
        actor: LinearSoftmax = self.loop.actor
        anchor: TableAnchor = self.loop.anchor
        cells, old_cells = self.spending.nearest_cells(self.old_spending), self.old_spending.cells
        # One-hot weights are by action, observation and cell. A problem's own features have a block for each cell.
        shape, axis = ((-1, old_cells), 3) if isinstance(actor.features, OneHot) else ((old_cells, -1), 2)

        def by_new_cells(name: str, weights: Tensor) -> Tensor:
            if name != "weights":
                return actor.state_dict()[name]
            weights = _picked(weights.unflatten(2, shape), axis, cells).flatten(2)
            if actor.horizon > 1 and weights.shape[1] == self.old_horizon:
                return weights[:, stretched(self.old_horizon, self.horizon)]
            return weights[:, : self.horizon]

        self.restore(actor, self.stored["actor"], by_new_cells)
        if actor.blocked is not None:
            actor.blocked = _picked(actor.blocked.unflatten(1, (-1, old_cells)), 2, cells).flatten(1)
        stages = actor.weights.shape[1]
        anchor.table = actor().clamp(min=anchor.floor) if anchor.rate else with_stages(anchor.table, stages)
        if with_data:
            # The margin follows the amount of data, so the count of its episodes goes with it.
            totals = self.restore(self.loop.totals, self.stored["judge"])
            for name in ("expected", "bias", "variance"):
                setattr(totals, name, _picked(getattr(totals, name), 1, self.columns))
            counter = self.restore(self.loop.replay, self.stored["replay"]).counter
            counter.sums, counter.squares = (_picked(each, 2, self.columns) for each in (counter.sums, counter.squares))
            counter.lowest, counter.highest = (
                _picked(each, 1, self.columns) for each in (counter.lowest, counter.highest)
            )
        self.loop.replay.counter.lengthen(stages)
        critic = self.loop.critic
        critic.weights.data = with_stages(critic.weights, self.loop.replay.counter.visits.shape[1])

    def network(self, with_data: bool) -> None:
        loop, heads = self.loop, self.loop.critic.heads
        self._fill(loop.actor, self.stored["actor"], self._with_new_limits)
        self._fill(loop.anchor.copy, self.stored["actor"], self._with_new_limits)
        loop.actor.cache.clear()  # Its codes are those of the new features' first weights.
        critic, own = self.stored["critic"], loop.critic.state_dict()
        old_units = self.restore(None, dict(critic["weights"]["items"])["heads.units"])
        components = self._components(len(old_units), len(heads.units))

        def for_new_signals(name: str, weights: Tensor) -> Tensor:
            if name.startswith("bonus."):
                return own[name]
            if name.startswith("heads.hidden.layer.") and heads.groups > 1:
                picked = _picked(weights.unflatten(0, (len(old_units), -1)), 0, [each or 0 for each in components])
                weights = picked.flatten(0, 1)
            if name.removeprefix("heads.") in ("weight", "bias", "units", "trend", "waves.amplitudes", "waves.bends"):
                return _picked(weights, int(name == "heads.trend"), components)
            return self._with_new_limits(name, weights)

        # The critic's own entry holds its optimiser and its calibration, which start afresh.
        inner = {name: each for name, each in critic["modules"].items() if name}
        self._fill(loop.critic, critic | {"modules": inner}, for_new_signals)
        loop.critic.fits = int(None not in self.columns and self.horizon == self.old_horizon)
        if with_data:
            stored = dict(self.stored["replay"]["attributes"])
            hazards = stored.pop("hazards", None)
            replay = self.restore(loop.replay, {"attributes": stored})
            if hazards and replay.hazards is not None:
                self._hazards(replay.hazards, hazards)
            replay.low, replay.high = (_picked(each, 1, self.columns) for each in (replay.low, replay.high))
            replay.columns["signals"] = _picked(replay.columns["signals"], 1, self.columns)

    def _fill(self, module: nn.Module, tree: Tree, adapt: Adapt) -> None:
        """Restore an actor or a critic, with the new horizon's clock."""
        changed = {}
        if self.horizon != self.old_horizon:
            changed = retimed(self.restore(None, tree["weights"]), module.state_dict(), self.old_spending.width)
        self.restore(module, tree, lambda name, weights: adapt(name, changed.get(name, weights)))

    def _hazards(self, hazards: Hazards, stored: dict[str, Any]) -> None:
        """Each takes the events of its signal, and is fitted to them anew."""
        for name, hazard in hazards.signals.items():
            if earlier := stored["modules"].get(f"signals.{self.columns[int(name)]}"):
                self.restore(hazard.events, earlier["events"])
                self.restore(hazard.others, earlier["others"])

    def _components(self, old_count: int, count: int) -> Positions:
        """The signals come first, then one bonus or one for each signal, and under the paper's method the entropy."""
        entropy = [old_count - 1] * self.loop.critic.paper
        old_signals = self.restore(None, self.stored["dual"]["attributes"]["anchor"]).shape[1] + 1
        bonuses = self.columns[: count - len(self.columns) - len(entropy)]
        return [*self.columns, *(None if each is None else old_signals + each for each in bonuses), *entropy]

    def _with_new_limits(self, name: str, weights: Tensor) -> Tensor:
        """A layer's last inputs are the spending. Those of a new limit start with no weight."""
        if not name.endswith(("hidden.layer.weight", "waves.phase.weight")) or ".encoder." in f".{name}":
            return weights
        first, old = weights.shape[1] - self.old_spending.width, self.old_spending.names
        inputs: Positions = [*range(first)]
        for limit in self.spending.names:
            inputs += [first + INPUTS * old.index(limit) + each if limit in old else None for each in range(INPUTS)]
        return _picked(weights, 1, inputs)


def _picked(values: Tensor, axis: int, positions: Positions) -> Tensor:
    """Take these entries along an axis, and zeros where there is None."""
    zeros = values.new_zeros([1 if each == axis else size for each, size in enumerate(values.shape)])
    index = [values.shape[axis] if each is None else each for each in positions]
    return torch.cat([values, zeros], axis).index_select(
        axis, torch.tensor(index, dtype=torch.long, device=values.device)
    )
