"""Restating a run on logs in an environment's spaces, so that it can be `start_from`.

The policy stays the same function. A first layer is linear in its inputs, so it can take them in another order, or take
a number as the one-hot vector of a `Discrete`. A last layer is linear too, so it can give means within other bounds.
The learner of rows has no such layers, so its policy is imitated.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor
from torch.nn.functional import cross_entropy

from rpgpd_torch.algorithms.neural.algorithm import NeuralAlgorithm
from rpgpd_torch.algorithms.neural.optimiser import Optimiser
from rpgpd_torch.errors import InputError
from rpgpd_torch.models.actor import Network
from rpgpd_torch.models.built_in import OnNumbers
from rpgpd_torch.models.inputs import CLIP
from rpgpd_torch.policy.episode import columns_of
from rpgpd_torch.policy.file import load_policy
from rpgpd_torch.runs.checkpoint import Checkpoint
from rpgpd_torch.runs.layout import entries
from rpgpd_torch.runs.run import Run
from rpgpd_torch.spaces.actions import Actions, Axes, read_actions
from rpgpd_torch.spaces.columns import Labels, plain
from rpgpd_torch.spaces.description import describe_space, rebuild_space
from rpgpd_torch.spaces.leaves import leaves_of

STATISTICS = "mean", "variance", "shift", "gain"
NUMBERS = "learner.loop.actor.features.encoder.numbers.standardise"
ADVICE = "Otherwise give baseline= a function that calls its policy."
# A policy of one step is imitated on this many observations, for that many epochs.
IMITATED = 8192
EPOCHS = 20
IMITATION_RATE = 0.01


class Entry(NamedTuple):
    """One number of a space. It has `levels` if it is a category."""

    name: str
    levels: list[Any] | None


def restated(checkpoint: Checkpoint, observations: Space, actions: Actions) -> Checkpoint:
    """Return the checkpoint as a run in these spaces would have written it."""
    described, tensors = checkpoint.policy, dict(checkpoint.tensors)
    own_names: dict[str, Any] = {each: each for each in tensors}
    names = {path: name for path, name in entries({"attributes": checkpoint.state}, own_names) if isinstance(name, str)}
    logged = read_actions(rebuild_space(described["actions"]))
    pairs = _pairs(rebuild_space(described["observations"]), observations)
    _require_same_actions(logged, actions)
    stretch, offset = _rescaling(logged, actions)
    frames = described["history"]
    if frames > 1 and actions.continuous:
        raise InputError(f"start_from: a run on logs remembers continuous actions within the logs' bounds. {ADVICE}")
    if "key" in (described["items"] or {}):
        raise InputError(f"start_from: a run on logs reads its queue among the logs' own columns. {ADVICE}")
    if described["encoder"]["kind"] != "mlp":
        if describe_space(observations) != described["observations"] or actions.continuous:
            raise InputError(f"start_from: a run on logs fits other spaces only if its features are 'mlp'. {ADVICE}")
    else:
        statistics = torch.stack([tensors[names[f"{NUMBERS}.{each}"]].double() for each in STATISTICS])
        matrix, constant, statistics = _inputs(pairs, statistics)
        for name, path in {name: path for path, name in names.items() if name in tensors}.items():
            weights, kind = tensors[name], path.rpartition(".")[2]
            bias = names.get(path.replace(".weight", ".bias"), "")
            if kind in STATISTICS and path.endswith((f"numbers.standardise.{kind}", f"features.standardise.{kind}")):
                tensors[name] = statistics[STATISTICS.index(kind)].to(weights.dtype)
            elif path.endswith("encoder.first.weight"):
                tensors[name], tensors[bias] = weights @ matrix.T, tensors[bias] + weights @ constant
            elif path.endswith("critic.ensemble.hidden.0.weight"):
                between = torch.eye(weights.shape[1] - frames * len(constant) - len(offset))
                whole = torch.block_diag(*[matrix] * frames, between, (1 / stretch).diag())
                moved = torch.cat([constant.repeat(frames), torch.zeros(len(between)), -offset / stretch]) @ weights
                tensors[name], tensors[bias] = whole @ weights, tensors[bias] + moved[:, None]
    _rescale_means(tensors, names, stretch, offset, actions)
    spaces_now = {"observations": describe_space(observations), "actions": describe_space(actions.space)}
    return replace(checkpoint, policy=described | spaces_now, tensors=tensors)


def imitate(run: Run, path: Path) -> None:
    """Fit a new run's actor to the policy of one step at `path`, on observations that are drawn as the logs' lay."""
    algorithm, source, teacher = run.algorithm, run.source, load_policy(path)
    encoder = teacher.network.encoder
    if not (isinstance(algorithm, NeuralAlgorithm) and isinstance(encoder, OnNumbers)) or source.history > 1:
        raise InputError(f"start_from: a run on logs fits other spaces only if its features are 'mlp'. {ADVICE}")
    pairs = _pairs(teacher.observations.space, source.observations.space)
    _require_same_actions(teacher.actions, source.actions)
    generator, statistics = torch.Generator().manual_seed(run.settings.seed), encoder.numbers.standardise
    ours, theirs = [], {}
    for place, old, new in pairs:
        ours.append(torch.randn(IMITATED, generator=generator) / statistics.gain[place][0] + statistics.shift[place][0])
        theirs[place.start] = ours[-1]
        if old.levels or new.levels:
            logged = _as_logged(old, new)
            drawn = torch.randint(len(logged), (IMITATED,), generator=generator)
            ours[-1] = torch.tensor(new.levels)[drawn].float()
            theirs[place.start] = (logged.argmax(1) if old.levels else logged[:, 0])[drawn].float()
    rows, stages = torch.stack(ours, 1).to(run.device), torch.randint(source.horizon, (IMITATED,), generator=generator)
    labels = teacher(torch.stack([theirs[each] for each in sorted(theirs)], 1), stages).to(run.device)
    actor, stages = algorithm.actor, stages.to(run.device)
    actor.features.observe(rows)
    student = Network(actor.features.encoder, actor.head, source.spending).requires_grad_()
    totals = rows.new_zeros(IMITATED, len(source.spending.names))

    def loss(at: Tensor) -> Tensor:
        return cross_entropy(student(rows[at], stages[at], totals[at]), labels[at])

    rates = dict.fromkeys(student.parameters(), IMITATION_RATE)
    optimiser = Optimiser(rates, 1, algorithm.settings.minibatch_size, algorithm.generator)
    for epoch in range(EPOCHS):
        optimiser.minimise(loss, IMITATED, 1 - epoch / EPOCHS)
    algorithm.shifted.adopt_policy()
    algorithm.is_behind, run.kept_data = True, False


def _entries(space: Space) -> list[Entry]:
    found: list[Entry] = []
    for leaf in leaves_of(space):
        levels: list[Any] = [None] * leaf.width
        if isinstance(leaf.space, Labels):
            levels = [leaf.space.labels]
        elif isinstance(leaf.space, spaces.Discrete | spaces.MultiDiscrete):
            levels = [list(range(first, first + count)) for first, count in zip(*leaf.levels() or (), strict=True)]
        names = (plain(each).removeprefix("observation.") for each in columns_of("observation", [leaf]))
        found += map(Entry, names, levels)
    return found


def _pairs(logged: Space, now: Space) -> list[tuple[slice, Entry, Entry]]:
    """Match their entries by name, or else in order. Each pair comes with the old one's place in a layer's inputs."""
    old, new = _entries(logged), _entries(now)
    if len(old) != len(new):
        raise InputError(
            f"start_from: the logs' observation has {len(old)} entries, and the environment's {len(new)}. {ADVICE}"
        )
    ends = np.cumsum([len(each.levels or [0]) for each in old]).tolist()
    placed = {each.name: (slice(end - len(each.levels or [0]), end), each) for each, end in zip(old, ends, strict=True)}
    order = [each.name for each in (new if placed.keys() == {each.name for each in new} else old)]
    return [(*placed[name], each) for name, each in zip(order, new, strict=True)]


def _inputs(pairs: list[tuple[slice, Entry, Entry]], statistics: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return M and c, such that the old standardised inputs are the new ones · M + c, and the new `STATISTICS`."""
    blocks, constant, new_statistics = [], torch.zeros(statistics.shape[1]), []
    for place, old, new in pairs:
        block = torch.zeros(len(new.levels or [0]), len(constant))
        if new.levels is None and old.levels is None:
            block[:, place], own = 1.0, statistics[:, place]
        else:
            share = 1 / max(len(block), 2)
            variance = share * (1 - share)
            own = statistics.new_tensor([[share], [variance], [share], [variance**-0.5]]).expand(-1, len(block))
            off, on = -share / variance**0.5, min((1 - share) / variance**0.5, CLIP)
            _, _, shift, gain = statistics[:, place]
            block[:, place] = ((_as_logged(old, new) - shift) * gain).clamp(-CLIP, CLIP).float() / (on - off)
            constant -= off * block.sum(0)
        blocks.append(block)
        new_statistics.append(own)
    return torch.cat(blocks), constant, torch.cat(new_statistics, dim=1)


def _as_logged(old: Entry, new: Entry) -> Tensor:
    """Return the old inputs at each new level. Text stands for the levels in its sorted order."""
    if new.levels is not None and old.levels is None:
        return torch.tensor(new.levels)[:, None]
    if new.levels is not None and old.levels is not None:
        if set(old.levels) <= set(new.levels):
            return torch.tensor([[each == level for level in old.levels] for each in new.levels]).double()
        if len(old.levels) == len(new.levels):
            return torch.eye(len(old.levels))
    raise InputError(
        f"start_from: the logs' '{old.name}' has the categories {old.levels!s:.100}, so the environment needs a "
        f"Discrete with one value for each. {ADVICE}"
    )


def _require_same_actions(logged: Actions, now: Actions) -> None:
    if logged.counts != now.counts:
        raise InputError(
            f"start_from: the logs have the actions {logged.space!s:.200}, but the environment has {now.space}. "
            f"Each logged value, in sorted order, must stand for one of the environment's. {ADVICE}"
        )


def _rescaling(logged: Actions, now: Actions) -> tuple[Tensor, Tensor]:
    """Return a and b, such that a mean m within the logged bounds is a · m + b within the environment's."""
    if not (isinstance(logged, Axes) and isinstance(now, Axes)):
        return torch.empty(0), torch.empty(0)
    ends = logged.high - logged.low, logged.high + logged.low - now.high - now.low
    stretch, offset = (torch.as_tensor(each / (now.high - now.low)).float() for each in ends)
    return stretch, offset


def _rescale_means(
    tensors: dict[str, Tensor], names: dict[str, Any], stretch: Tensor, offset: Tensor, actions: Actions
) -> None:
    means = slice(actions.mask_size, actions.mask_size + actions.continuous)
    for layer in ("learner.loop.actor.head.output", "learner.loop.shifted.anchor") if actions.continuous else ():
        weight, bias = (tensors[names[f"{layer}.{each}"]].clone() for each in ("weight", "bias"))
        weight[..., means, :] *= stretch[:, None]
        bias[..., means] *= stretch
        bias.view(-1, bias.shape[-1])[0, means] += offset
        tensors[names[f"{layer}.weight"]], tensors[names[f"{layer}.bias"]] = weight, bias
