"""The rows' outcomes as components of the Lagrangian, and as the few distinct targets that a critic must predict."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rpgpd_torch.algorithms.rows.constants import RAREST
from rpgpd_torch.errors import require_memory
from rpgpd_torch.sources.decisions import Decisions
from rpgpd_torch.spaces.columns import Labels, Quantity, plain


@dataclass(frozen=True)
class Components:
    """The reward is component 0. Each budget has two more, side by side: its signal, and its `per`.

    Groups that the observation shows share their components, and each has a gate. Any other group has components of
    its own, which are 0 in the rows outside it. Logs add two last ones: how rare an action is, and whether it is
    never taken.

    Attributes:
        outcomes: `[row, action, component]`.
        are_hidden: `[component]`, whether only the logged action's is known.
        gates: `[row, gate]`. The first is always open.
        places: `[budget, 2]`, each one's gate and its first component.
        gate_columns, gate_values: As in `ValueHead`.
    """

    outcomes: np.ndarray
    are_hidden: np.ndarray
    gates: np.ndarray
    places: np.ndarray
    gate_columns: list[int]
    gate_values: list[float]

    @classmethod
    def of(cls, source: Decisions) -> "Components":
        rows, everywhere = source.rows.training.rows, np.ones(len(source.outcomes), bool)
        parts, gates, places, columns, values = [source.outcomes[..., :1]], [everywhere], [], [], []
        signals = [0]
        for at, (constraint, groups) in enumerate(zip(source.stated, source.groups, strict=True)):
            pair, column = source.outcomes[..., 1 + 2 * at : 3 + 2 * at], _column_of(source, constraint.by)
            members = [groups.positions[rows] == each for each in range(len(groups.names))]
            signals += [1 + 2 * at, 2 + 2 * at] * (len(members) if column is None else 1)
            if column is None:
                require_memory(20 * pair.size * len(members), f"the groups of '{constraint.name}'", "Make fewer.")
                places += [(0, 2 * (len(parts) + each) - 1) for each in range(len(members))]
                parts += [pair * each[:, None, None] for each in members]
                continue
            places += [(len(gates) + each, 2 * len(parts) - 1) for each in range(len(members))]
            parts.append(pair)
            gates += members
            columns += [column] * len(members)
            # No observation opens the gate of a group that training has not seen.
            values += [source.encoded(each.argmax()[None])[0, column] if each.any() else np.nan for each in members]
        are_hidden = np.zeros(len(signals), bool)
        if logged := source.logged:
            parts.append(np.stack([1 / (1 + RAREST * logged.usual), logged.unlogged], axis=2))
            are_hidden = np.r_[logged.is_hidden[signals], False, False]
        outcomes, are_open = np.concatenate(parts, axis=2, dtype=np.float32), np.stack(gates, 1, dtype=np.float32)
        return cls(outcomes, are_hidden, are_open, np.array(places, int).reshape(-1, 2), columns, values)

    def targets(self, source: Decisions) -> "Targets":
        """What is hidden has targets for each action. They hold the logged value, and count where it was taken."""
        if source.logged is None:
            return targets_of(self.outcomes)
        rows, actions, _ = self.outcomes.shape
        # A first row of the least values turns every target the same way, week after week.
        outcomes = np.r_[self.outcomes.min(0, keepdims=True), self.outcomes]
        known, hidden = (
            targets_of(each, may_be_classes=False)
            for each in (outcomes[..., ~self.are_hidden], outcomes[:, :1, self.are_hidden])
        )
        values = np.c_[known.values, np.tile(hidden.values, actions)][1:]
        readout, first = np.zeros((1 + values.shape[1], *outcomes.shape[1:]), np.float32), len(known.readout)
        readout[:first, :, ~self.are_hidden] = known.readout.reshape(first, actions, -1)
        readout[0][:, self.are_hidden] = hidden.readout[0]
        by_action = np.kron(np.eye(actions), hidden.readout[1:])
        readout[first:, :, self.are_hidden] = by_action.reshape(len(by_action), actions, -1)
        are_taken = np.eye(actions, dtype=bool)[source.logged.taken].repeat(hidden.values.shape[1], 1)
        mask = np.c_[np.full((rows, first - 1), 1 / actions), are_taken].astype(np.float32)
        return Targets(values, readout.reshape(len(readout), -1), False, mask)


def _column_of(source: Decisions, name: str | None) -> int | None:
    """Return where an encoded observation holds that column of the table, if it does."""
    leaves, columns = source.observations.leaves, source.rows.observations
    for leaf, own in zip(leaves, columns, strict=True) if len(leaves) == len(columns) else ():
        if name and plain(own) == plain(name) and isinstance(leaf.space, Labels | Quantity):
            return source.observations.columns(leaf.path).start
    return None


class Targets(NamedTuple):
    """Every outcome is `readout[0] + values @ readout[1:]`.

    Attributes:
        values: `[row, target]`, from 0 to 1.
        exclusive: Whether each row of them is one-hot.
        mask: How much each of them counts in the loss, unless all count alike.
    """

    values: np.ndarray
    readout: np.ndarray
    exclusive: bool
    mask: np.ndarray | None = None


def targets_of(outcomes: np.ndarray, may_be_classes: bool = True) -> Targets:
    """Outcomes that are constant, or that follow from another by a scale and a shift, need no target.

    Where rows come in no more kinds than that leaves, as labelled ones do, the targets are the kinds.
    """
    flat = outcomes.reshape(len(outcomes), -1)
    low, high = flat.min(0), flat.max(0)
    start = np.where(flat[0] - low > high - flat[0], high, low)
    scale, varying = low + high - 2 * start, np.flatnonzero(low < high)
    if not len(varying):  # A critic needs some target, though nothing reads this one.
        return Targets(np.arange(len(flat), dtype=np.float32)[:, None] % 2, np.r_[flat[:1], 0 * flat[:1]], False)
    shares = (flat[:, varying] - start[varying]) / scale[varying] + 0.0
    firsts, positions = _distinct(shares.T)
    kinds, labels = _distinct(shares[:, firsts])
    if may_be_classes and len(kinds) <= len(firsts):
        return Targets(np.eye(len(kinds), dtype=np.float32)[labels], np.r_[0 * flat[:1], flat[kinds]], True)
    readout = np.zeros((1 + len(firsts), flat.shape[1]), np.float32)
    readout[0], readout[1 + positions, varying] = start, scale[varying]
    return Targets(shares[:, firsts], readout, False)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each distinct row first stands, and each row's position among those."""
    seen: dict[bytes, int] = {}
    positions = np.array([seen.setdefault(each.tobytes(), len(seen)) for each in rows], int)
    return np.unique(positions, return_index=True)[1], positions
