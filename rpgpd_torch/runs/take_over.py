"""Filling a new run with an earlier run's policy, and with its critic, multipliers and data where they apply."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rpgpd_torch.algorithms.neural.algorithm import ActorCritic
from rpgpd_torch.algorithms.rows.algorithm import RowAlgorithm
from rpgpd_torch.algorithms.tabular.algorithm import TabularAlgorithm
from rpgpd_torch.algorithms.tabular.counts import with_stages
from rpgpd_torch.algorithms.tabular.features import OneHot
from rpgpd_torch.arrays import beside
from rpgpd_torch.config.schema import Config
from rpgpd_torch.constraints import INPUTS, Constraint, Spending
from rpgpd_torch.errors import InputError
from rpgpd_torch.runs.earlier_run import EarlierRun
from rpgpd_torch.runs.layout import entries, require_layout
from rpgpd_torch.runs.network_transfer import Positions, go_on_from, of_constraints, picked
from rpgpd_torch.runs.run import Run
from rpgpd_torch.runs.state import Capture, Restore, loop_of


def stretched(before: int, now: int) -> list[int]:
    """Return, for each of `now` stages, the one of `before` that lies as far into its episode."""
    return [stage * before // now for stage in range(now)]


def retimed(earlier: dict[str, Tensor], layer: str, clock: Tensor, spending: int) -> dict[str, Tensor]:
    """Return the weights of an actor that change with the `clock`, by least squares over the stages.

    The fit is exact where each new stage has an input of its own.

    Args:
        earlier: The `state_dict` for the earlier horizon.
        layer: The name of the one that reads the clock.
        spending: The number of its inputs that come after the clock.
    """
    old, new = earlier["head.hidden.clock"].cpu().double(), clock.cpu().double()
    fit = torch.linalg.pinv(torch.nn.functional.pad(new, (0, 1), value=1.0)) @ old[stretched(len(old), len(new))]
    weight = earlier[f"{layer}.weight"]
    first, timed, last = weight.split([weight.shape[1] - old.shape[1] - spending, old.shape[1], spending], 1)
    by_stage = timed @ beside(fit.T.float(), weight)
    return {
        "head.hidden.clock": clock,
        f"{layer}.weight": torch.cat([first, by_stage[:, :-1], last], dim=1),
        f"{layer}.bias": earlier[f"{layer}.bias"] + by_stage[:, -1],
    }


def take_over(run: Run, earlier: EarlierRun, config: Config) -> None:
    checkpoint, problem = earlier.checkpoint, run.source
    if problem.tabular != (checkpoint.policy["encoder"] is None):
        kinds = ("a table", "a network")[:: -1 if problem.tabular else 1]
        raise InputError(f"start_from: the run {earlier.path} learnt {kinds[0]}, but this problem gets {kinds[1]}.")
    stored = loop_of(checkpoint.state)
    spending = Spending([Constraint(**each) for each in checkpoint.policy["limits"]])
    restore, horizon = Restore(checkpoint.tensors, run.device), checkpoint.policy["horizon"]
    transfer = _Transfer(
        restore, stored, earlier.columns(problem), spending, problem.spending, horizon, problem.horizon
    )
    with_data = earlier.data_holds(problem, config) and earlier.config.sampling == config.sampling == "off_policy"
    new = _entries_of(run)
    try:
        if isinstance(run.algorithm, TabularAlgorithm):
            transfer.table(run.algorithm, with_data)
        elif isinstance(run.algorithm, RowAlgorithm):
            if not transfer.rows(run.algorithm):
                earlier.warn_of_learning_anew("its critic predicts other signals")
        else:
            assert isinstance(run.algorithm, ActorCritic)
            transfer.network(run.algorithm, with_data)
        require_layout(_entries_of(run), new, run)
    except (RuntimeError, InputError, KeyError, IndexError) as error:
        raise InputError(f"start_from: the run {earlier.path} does not fit these features: {error}") from error
    run.kept_data = with_data


def _entries_of(run: Run) -> dict[str, Any]:
    capture = Capture()
    tree = capture(run, "learner")
    # Views keep their shapes when a weight is given new data.
    return dict(entries(tree, {name: each.detach() for name, each in capture.tensors.items()}, "learner"))


@dataclass(frozen=True)
class _Transfer:
    """`stored` has the earlier algorithm's parts by stored name, and `columns` the earlier signal of each new one."""

    restore: Restore
    stored: dict[str, Any]
    columns: Positions
    old_spending: Spending
    spending: Spending
    old_horizon: int
    horizon: int

    def table(self, algorithm: TabularAlgorithm, with_data: bool) -> None:
        actor, anchor, counter = algorithm.actor, algorithm.anchor, algorithm.replay.counter
        multipliers = self.restore(None, self.stored["dual"]["attributes"]["anchor"])
        algorithm.dual.multipliers = algorithm.dual.anchor = picked(multipliers, 1, of_constraints(self.columns))
        cells, old_cells = self.spending.nearest_cells(self.old_spending), self.old_spending.cells
        # One-hot weights are by action, observation and cell. A problem's own features have a block for each cell.
        shape, axis = ((-1, old_cells), 3) if isinstance(actor.features, OneHot) else ((old_cells, -1), 2)

        def by_new_cells(name: str, weights: Tensor) -> Tensor:
            if name != "weights":
                return actor.state_dict()[name]
            weights = picked(weights.unflatten(2, shape), axis, cells).flatten(2)
            if actor.horizon > 1 and weights.shape[1] == self.old_horizon:
                return weights[:, stretched(self.old_horizon, self.horizon)]
            return weights[:, : self.horizon]

        self.restore(actor, self.stored["actor"], by_new_cells)
        if actor.blocked is not None:
            actor.blocked = picked(actor.blocked.unflatten(1, (-1, old_cells)), 2, cells).flatten(1)
        stages = actor.weights.shape[1]
        anchor.table = actor().clamp(min=anchor.floor) if anchor.rate else with_stages(anchor.table, stages)
        if with_data:
            # The margin follows the amount of data, so the count of its episodes goes with it.
            totals = self.restore(algorithm.totals, self.stored["judge"])
            for name in ("expected", "bias", "variance"):
                setattr(totals, name, picked(getattr(totals, name), 1, self.columns))
            self.restore(algorithm.replay, self.stored["replay"])
            for name, axis_of_signals in {"sums": 2, "squares": 2, "lowest": 1, "highest": 1}.items():
                setattr(counter, name, picked(getattr(counter, name), axis_of_signals, self.columns))
        counter.lengthen(stages)
        algorithm.critic.weights.data = with_stages(algorithm.critic.weights, counter.visits.shape[1])

    def rows(self, algorithm: RowAlgorithm) -> bool:
        """Take the policy and the critic, unless they are of other signals. The multipliers are solved for anew."""
        critic, stored, head = algorithm.critic, self.stored["critic"]["attributes"], algorithm.actor.head
        weights = self.restore(None, self.stored["actor"]["weights"])
        if weights["head.weights"].shape != head.weights.shape:
            return False
        # A target is known by the first outcome that it predicts. One that was constant before had none.
        readouts = weights["head.readout"], head.readout
        old, new = ([row.nonzero()[:1].tolist() for row in each[1:]] for each in readouts)
        targets: Positions = [old.index(each) if each in old else None for each in new]

        def adapt(name: str, weights: Tensor) -> Tensor:
            if name == "head.readout":
                return torch.cat([weights[:1], picked(weights[1:], 0, targets)])
            is_by_target = name.removeprefix("head.ensemble.") in ("output", "linear", "bias")
            return picked(weights, 1, targets) if is_by_target else weights

        self.restore(algorithm.actor, self.stored["actor"], adapt)
        self.restore(critic.ensemble, stored["ensemble"], adapt)
        self.restore(critic, {"attributes": {name: stored[name] for name in ("features", "is_scaled")}})
        return True

    def network(self, algorithm: ActorCritic, with_data: bool) -> None:
        actor, stored, changed = algorithm.actor, self.stored["actor"], {}
        last = "head.hidden.layer" if actor.head.sizes["width"] else "head.output"
        if self.horizon != self.old_horizon:
            side = actor.head.side - self.spending.width + self.old_spending.width
            changed = retimed(self.restore(None, stored["weights"]), last, actor.head.hidden.clock, side)

        def adapt(name: str, weights: Tensor) -> Tensor:
            weights = changed.get(name, weights)
            return self._with_new_limits(weights) if name == f"{last}.weight" else weights

        self.restore(actor, stored, adapt)
        actor.cache.clear()  # Its codes are those of the new features' first weights.
        go_on_from(algorithm, self.stored, self.restore, self.columns)
        if with_data:
            replay = self.restore(algorithm.replay, self.stored["replay"])
            replay.low, replay.high = (picked(each, 0, self.columns) for each in (replay.low, replay.high))
            replay.columns |= {"signals": picked(replay.columns["signals"], 1, self.columns)}

    def _with_new_limits(self, weights: Tensor) -> Tensor:
        """A layer's last inputs are the spending. Those of a new limit start with no weight."""
        first, old = weights.shape[1] - self.old_spending.width, self.old_spending.names
        inputs: Positions = [*range(first)]
        for limit in self.spending.names:
            inputs += [first + INPUTS * old.index(limit) + each if limit in old else None for each in range(INPUTS)]
        return picked(weights, 1, inputs)
