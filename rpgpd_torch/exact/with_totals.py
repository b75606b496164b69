"""A known model whose states include the totals so far, so that a budget on single episodes is one on a mean."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from rpgpd_torch.envs.model import Model
from rpgpd_torch.envs.toy_text import UnknownModelError
from rpgpd_torch.spending import Spending

# The most combinations of a stage, a state with its totals, an action and an outcome.
MOST_CELLS = 60_000_000
# Totals that agree to this many significant digits of a step's size are the same one.
DIGITS = 10

Key = tuple[Any, ...]
"""A state, its stage if the limits' signals depend on that, whether it is an episode's first, and its totals."""


def with_totals(model: Model, spending: Spending) -> Model:
    """List the states that episodes can reach, each with its totals. Each limit's signal becomes its miss."""
    if model.bernoulli:
        model = _with_coins(model, spending.columns)
    signals = model.signals.expand(-1, -1, len(model.successor), -1, -1).numpy()
    steps = signals[:, spending.columns].transpose(0, 4, 2, 3, 1)  # stage state outcome action limit
    unit = 10.0 ** (np.ceil(np.log10(np.abs(steps).max((0, 1, 2, 3)) + 1e-200)) - DIGITS)
    timed, possible = bool((steps != steps[:1]).any()), (model.probability > 0).any(0).numpy().transpose(2, 0, 1)
    successor = np.where(possible, model.successor.numpy().transpose(2, 0, 1), model.states)

    starts = model.initial.nonzero()[:, 0].tolist()
    keys: list[Key] = [(state, 0, True, *[0.0] * len(unit)) for state in starts]
    numbers = {_rounded(key, unit): at for at, key in enumerate(keys)}
    onward: list[np.ndarray] = []
    for stage in range(model.horizon):
        for state, at, _, *totals in keys[len(onward) :]:
            targets, after = np.full(successor.shape[1:], -1), totals + steps[at, state]
            goes_on = (successor[state] < model.states) & (stage + 1 < model.horizon)
            for edge in zip(*goes_on.nonzero(), strict=True):
                key = (int(successor[state][edge]), (at + 1) * timed, False, *after[edge].tolist())
                targets[edge] = numbers.setdefault(_rounded(key, unit), len(keys))
                if targets[edge] == len(keys):
                    keys.append(key)
            onward.append(targets)
            if len(keys) * model.horizon * targets.size > MOST_CELLS:
                raise UnknownModelError(f"the totals of {', '.join(spending.names)} take too many values to list")
    return _listed(model, spending, np.array(keys), np.array(onward), steps)


def _rounded(key: Key, unit: np.ndarray) -> Key:
    return *key[:3], *(round(total / each) for total, each in zip(key[3:], unit.tolist(), strict=True))


def _listed(model: Model, spending: Spending, keys: np.ndarray, onward: np.ndarray, steps: np.ndarray) -> Model:
    state, stage, first, totals = *keys[:, :3].T.astype(int), keys[:, 3:]
    signals = model.signals.expand(-1, -1, len(model.successor), -1, -1)[..., state].clone()
    for index, (column, limit) in enumerate(zip(spending.columns, spending.limits, strict=True)):
        before = totals[:, index, None, None]
        was_beyond = limit.beyond(before) & (first == 0)[:, None, None]
        miss = limit.beyond(before + steps[stage, state, ..., index]).astype(float) - was_beyond
        signals[:, column] = torch.from_numpy(miss).permute(1, 2, 0)
    return Model(
        horizon=model.horizon,
        initial=model.initial[state] * torch.from_numpy(first),
        probability=model.probability[..., state],
        successor=torch.from_numpy(np.where(onward < 0, len(keys), onward)).permute(1, 2, 0).contiguous(),
        signals=signals,
        allowed=None if model.allowed is None else model.allowed[:, state],
        observations=torch.from_numpy(state),
        totals=torch.from_numpy(totals),
    )


def _with_coins(model: Model, columns: list[int]) -> Model:
    """Make each toss of these signals an outcome of its own."""
    means, probabilities, signals = model.signals.expand(-1, -1, len(model.successor), -1, -1), [], []
    for faces in itertools.product((0.0, 1.0), repeat=len(columns)):
        probabilities.append(model.probability)
        signals.append(means.clone())
        for column, face in zip(columns, faces, strict=True):
            probabilities[-1] = probabilities[-1] * (means[:, column] if face else 1 - means[:, column])
            signals[-1][:, column] = face
    successor = model.successor.repeat(len(signals), 1, 1)
    return replace(model, probability=torch.cat(probabilities, 1), successor=successor, signals=torch.cat(signals, 2))
