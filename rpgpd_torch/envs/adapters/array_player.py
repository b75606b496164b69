"""Playing a batched simulator with whole arrays, where they are: on the host, or on the simulator's device.

Shapes never depend on values, so a step need not wait for the host. Episodes are cut out of the record at the end.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, VectorEnv
from torch import Tensor
from torch.utils._pytree import tree_leaves

from rpgpd_torch.arrays import Array, beside, cast, copied, library, on_host
from rpgpd_torch.constraints import BatchedStep
from rpgpd_torch.envs.adapters.array_signals import (
    NotArraysError,
    before_autoreset,
    checked_columns,
    read_columns,
    takes_arrays,
)
from rpgpd_torch.envs.adapters.vector import autoreset_mode, checked_step, stated_autoreset
from rpgpd_torch.envs.batch import EnvironmentSpec
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.layers import MASK_METHOD, attribute, layers, members
from rpgpd_torch.envs.rules import Rule
from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.masks import MASK_KEY, holds_mask

# On a device, whether all episodes are over is asked once in this many steps, since asking waits for it.
STEPS_UNASKED = 32


def is_batched_simulator(env: Any) -> bool:
    """Whether a vector environment steps its copies at once, rather than being made of ordinary environments."""
    base = layers(env)[-1]
    return isinstance(base, VectorEnv) and not isinstance(base, AsyncVectorEnv) and not members(env)


def can_play_arrays(env: Any, spec: EnvironmentSpec) -> bool:
    has_text = any(leaf.is_text for leaf in spec.observations.leaves)
    asks_for_masks = spec.use_masks and attribute(env, MASK_METHOD) is not None
    is_plain = takes_arrays(spec.signals) and autoreset_mode(env) != AutoresetMode.DISABLED
    return is_batched_simulator(env) and is_plain and not has_text and not asks_for_masks


def play_arrays(
    env: VectorEnv, spec: EnvironmentSpec, rule: Rule, seeds: np.ndarray, draws: np.ndarray, keep: bool
) -> Episodes:
    """Play one episode for each seed, or raise `NotArraysError`.

    Each copy is given its number of episodes beforehand, and all are played to their ends, so none is favoured for
    being short. In training, which `keep` stands for, a copy goes on with its next episode when it resets itself. A
    trial starts every episode with `reset`, which is what the checks have examined.
    """
    size, parts, first = env.num_envs, [], 0
    random = np.random.default_rng([seeds[0], size])
    quotas = np.bincount(random.permutation(size)[np.arange(len(seeds)) % size], minlength=size)
    chains = keep and stated_autoreset(env) is not None
    while quotas.any():
        slots = np.flatnonzero(quotas)
        wanted = quotas[slots] if chains else np.ones_like(slots)
        wave = Wave(env, spec, rule, slots, wanted, draws[: wanted.sum()], keep)
        played, counts = wave.play(int(seeds[first]))
        parts.append(played)
        quotas[slots] -= counts
        # A copy that the horizon stops has not reset itself, so the rest of its episodes wait for the next wave.
        draws = np.delete(draws, _first_of_each(wanted, counts), axis=0) if quotas.any() else draws
        first += counts.sum()
    return Episodes.join(parts)


def _first_of_each(sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the positions of the first `counts` entries of consecutive groups of these `sizes`."""
    within = np.arange(sizes.sum()) - (sizes.cumsum() - sizes).repeat(sizes)
    return np.flatnonzero(within < counts.repeat(sizes))


class _Record(NamedTuple):
    """One step of the copies that play, `[copy, ...]` each. Only those that were `live` count.

    Attributes:
        valid: Whether the observation is in its space, and the following one too if it will be used.
    """

    live: Array
    over: Array
    terminated: Array
    valid: Array
    choices: Array
    signals: Array
    masks: Array | None
    rows: Array | None
    following: Array | None


class Wave:
    """Everything from one `reset` to the next.

    Args:
        slots: The copies that play. The others are stepped too, and ignored.
        wanted: How many episodes each of them plays, if it can.
        draws: `[episode, stage, ...]`, the first copy's episodes first.
    """

    def __init__(
        self,
        env: VectorEnv,
        spec: EnvironmentSpec,
        rule: Rule,
        slots: np.ndarray,
        wanted: np.ndarray,
        draws: np.ndarray,
        keep: bool,
    ) -> None:
        self.env, self.spec, self.rule, self.keep = env, spec, rule, keep
        self.slots, self.wanted, self.draws = slots, wanted, draws
        self.pauses = autoreset_mode(env) == AutoresetMode.NEXT_STEP

    def play(self, seed: int) -> tuple[Episodes, np.ndarray]:
        """Return the episodes, and how many of them each copy played."""
        records = self.record(seed)
        if len({each.masks is None for each in records}) > 1:
            raise NotArraysError
        columns = {
            name: on_host(library(column[0]).concatenate(column))
            for name, column in zip(_Record._fields, zip(*records, strict=True), strict=True)
            if column[0] is not None
        }
        by_copy = np.arange(len(columns["live"])).reshape(len(records), -1).T
        live, ends = (by_copy[columns[name][by_copy]] for name in ("live", "over"))
        return self._episodes(columns, live, ends), columns["over"].reshape(len(records), -1).sum(0)

    def record(self, seed: int) -> list[_Record]:
        """Step until every copy is done, which takes at most the horizon and a pause for each of its episodes."""
        self._begin(*self.env.reset(seed=seed))
        records, unasked = [], STEPS_UNASKED if isinstance(self.live, Tensor) else 1
        for count in range(1, int(self.wanted.max()) * (self.spec.horizon + 1)):
            records.append(self._step())
            if count % unasked == 0 and not self.busy.any():
                break
        return records

    def _begin(self, observations: Any, info: Any) -> None:
        like = tree_leaves(observations)[0]
        self.actions = self.spec.actions
        if isinstance(like, Tensor):
            if not hasattr(self.rule, "on_device"):
                raise NotArraysError
            self.rule, self.actions = self.rule.on_device(like.device), self.actions.to(like.device)
        size, count = self.env.num_envs, len(self.slots)
        self.picked = slice(None) if count == size else beside(self.slots, like)
        self.uniforms, self.ends = beside(self.draws, like), beside(self.wanted.cumsum(), like)
        self.episode = self.ends - beside(self.wanted, like)
        self.stages = beside(np.zeros(count, np.int64), like)
        self.totals = beside(np.zeros((count, len(self.spec.spending.limits))), like)
        self.tracked = beside(np.array(self.spec.spending.columns, np.int64), like)
        self.live = self.busy = self.stages == 0
        self._arrive(observations, info)

    def _arrive(self, observations: Any, info: Any) -> None:
        if not isinstance(info, Mapping):
            raise NotArraysError
        self.observations = copied(observations)
        self.rows, self.valid = self._encoded(self.observations)
        self.masks = None
        in_observation = holds_mask(self.spec.observations.space)
        if self.spec.use_masks and (in_observation or MASK_KEY in info):
            masks = observations[MASK_KEY] if in_observation else info[MASK_KEY]
            shape = self.env.num_envs, self.actions.mask_size
            if not isinstance(self.actions.space, Discrete) or getattr(masks, "shape", None) != shape:
                raise NotArraysError
            self.masks = beside(masks, self.live) > 0

    def _step(self) -> _Record:
        arrays, picked, live, rows, stages = library(self.live), self.picked, self.live, self.rows, self.stages
        masks = None if self.masks is None else self.masks[picked]
        choices = self.actions.sample(self.rule(rows, stages, self.totals), self.uniforms[self.episode, stages], masks)
        actions = self.actions.batch(self._for_everyone(choices))
        result = checked_step(self.env.step(copied(actions)))
        observations, rewards, *costs, terminated, truncated, info = result
        terminated, truncated = (beside(each, live).reshape(-1) != 0 for each in (terminated, truncated))
        ended, before, valid = terminated | truncated, self.observations, self.valid
        self._arrive(observations, info)
        following, info = before_autoreset(self.observations, info, ended)

        step = BatchedStep(
            before, actions, rewards, following, terminated, {**info, "cost": costs[0]} if costs else info
        )
        step.stage = self._for_everyone(stages, masked=False)
        step.truncated = truncated | (step.stage == self.spec.horizon - 1)
        signals = arrays.stack(read_columns(self.spec.signals, step), axis=1)[picked]
        over = live & step.last[picked]
        self._advance(over, ended[picked], signals)
        last, last_valid = (self.rows, self.valid) if following is self.observations else self._encoded(following)
        terminated, kept = terminated[picked], (rows, last) if self.keep else (None, None)
        return _Record(live, over, terminated, valid & (last_valid | terminated), choices, signals, masks, *kept)

    def _advance(self, over: Array, ended: Array, signals: Array) -> None:
        """A copy whose episode is `over` goes on only if the simulator has `ended` it, and so resets it."""
        goes_on = self.live & ~over
        restarts = over & ended & (self.episode + 1 < self.ends)
        self.busy = (self.busy & ~over) | restarts
        self.live = self.busy & ~over if self.pauses else self.busy
        self.episode, self.stages = self.episode + restarts, (self.stages + 1) * goes_on
        if self.spec.spending:
            totals = self.totals + signals[:, self.tracked]
            self.totals = library(totals).where(goes_on[:, None], totals, 0.0)

    def _for_everyone(self, values: Array, masked: bool = True) -> Array:
        """Give the copies that do not play zeros or, as a choice under masks, the first action that is allowed."""
        if isinstance(self.picked, slice):
            return values
        everyone = library(values).zeros(
            (self.env.num_envs, *values.shape[1:]), dtype=values.dtype, device=values.device
        )
        if masked and self.masks is not None:
            everyone = cast(self.masks, np.int64).argmax(1)
        everyone[self.picked] = values
        return everyone

    def _encoded(self, observations: Any) -> tuple[Array, Array]:
        rows, valid = self.spec.observations.encode_batch(observations)
        return rows[self.picked], valid[self.picked]

    def _episodes(self, columns: dict[str, np.ndarray], live: np.ndarray, ends: np.ndarray) -> Episodes:
        """`live` and `ends` are the positions in `columns` of the episodes' steps, and of their last ones."""

        def column(name: str, positions: np.ndarray) -> np.ndarray:
            return columns[name].take(positions, axis=0) if name in columns else np.empty(0)

        masks = column("masks", live) if "masks" in columns else None
        if masks is not None and not masks.any(1).all():
            raise InputError("action_mask allows no action, although the episode goes on.")
        if not column("valid", live).all():
            raise InputError(f"an observation is NaN, infinite or outside its space, {self.spec.observations.space}.")
        return Episodes(
            lengths=np.diff(np.flatnonzero(column("over", live)), prepend=-1),
            terminated=column("terminated", ends),
            last_observations=column("following", ends),
            observations=column("rows", live),
            actions=column("choices", live),
            signals=checked_columns(self.spec.signals, column("signals", live)),
            masks=masks,
        )
