"""Rolling out a vector environment where its arrays are: on the host, or on a device.

Shapes never depend on values, so a step need not wait for the host. Episodes are cut out of the record at the end.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv
from torch import Tensor
from torch.utils._pytree import tree_leaves

from rpgpd_torch.arrays import Array, beside, copied, library, on_host
from rpgpd_torch.constraints import BatchedStep
from rpgpd_torch.envs.actors import Act, Chooser, Controller, TimeStep
from rpgpd_torch.envs.adapters import autoreset_mode
from rpgpd_torch.envs.copies import limited
from rpgpd_torch.envs.rollout import Rollout, in_order, seeded_reset, unpack_step
from rpgpd_torch.envs.vector_reader import NO_LAST_OBSERVATION, Reader
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.errors import ControllerError

# On a device, the host draws numbers and asks whether all episodes are over once in this many steps, since both wait.
STEPS_UNASKED = 32


class _Record(NamedTuple):
    """One step of the copies that run, `[copy, ...]` each. Only those that were `live` count.

    Attributes:
        over, ended: Whether the episode stops here, and whether the simulator says so.
        valid: Whether the observation and its mask are, and the following one too if it will be used.
    """

    live: Array
    over: Array
    ended: Array
    terminated: Array
    valid: Array
    signals: Array
    choices: Array | None
    masks: Array | None
    rows: Array | None
    following: Array | None


class Unroll:
    """The steps from one `reset` to the next. A copy that has no episode to run is stepped too, and ignored.

    Args:
        copies: The copy of each episode, sorted.
        draws: The uniform numbers `[episode, stage, ...]`, if no copy has two episodes; or their generator.
    """

    def __init__(self, env: VectorEnv, rollout: Rollout, copies: np.ndarray, draws: Any) -> None:
        self.env, self.spec, self.request, self.batch = env, rollout.spec, rollout.request, rollout.batch
        self.slots, self.firsts, wanted = np.unique(copies, return_index=True, return_counts=True)
        self.wanted, self.mode, self.draws, self.steps = wanted + self.request.warm_up, autoreset_mode(env), draws, 0
        self.records: list[_Record] = []
        self.acts: dict[int, Act] = {}

    def run(self, seed: int | list[int]) -> None:
        self._begin(*seeded_reset(self.env, seed, self.spec.step_timeout))
        unasked = STEPS_UNASKED if isinstance(self.live, Tensor) else 1
        # Each episode takes at most the horizon and a pause.
        for _ in range(self.wanted.max() * (self.spec.horizon + 1) - 1):
            self.records.append(self._step())
            if self.steps % unasked == 0 and not self.busy.any():
                break

    def _begin(self, observations: Any, info: Any) -> None:
        like, count = tree_leaves(observations)[0], len(self.slots)
        self.actions = self.spec.actions.to(like.device) if isinstance(like, Tensor) else self.spec.actions
        actor = self.request.actor
        self.choose = actor if isinstance(actor, Controller) else Chooser(actor, self.actions, like)
        self.picked = slice(None) if count == self.env.num_envs else beside(self.slots, like)
        self.left, self.stages = beside(self.wanted, like), beside(np.zeros(count, np.int64), like)
        self.totals = beside(np.zeros((count, len(self.spec.spending.limits))), like)
        self.tracked = beside(np.array(self.spec.spending.columns, np.int64), like)
        self.live = self.busy = self.stages == 0
        # An idle copy takes the first action that is allowed, and the middle of an interval.
        draws = np.full((self.env.num_envs, self.actions.axes), 0.5)
        draws[:, : self.actions.axes - self.actions.continuous] = 1e-9
        uniform = beside(self.spec.actions.uniform(len(draws)), like)
        self.idle = uniform, beside(draws.reshape(-1, *self.actions.choice_shape), like)
        self.resting = self.actions.sample(*self.idle)
        self.reader = Reader(self.env, self.spec, self.slots, self.picked, self.live)
        self.reader.arrive(observations, info)

    def _step(self) -> _Record:
        reader, picked, live, stages, where = self.reader, self.picked, self.live, self.stages, library(self.live).where
        rows, valid, masks = reader.rows, reader.valid, None if reader.masks is None else reader.masks[picked]
        if isinstance(self.choose, Controller):
            choices = self._asked(self.choose, masks)
        else:
            choices = self.choose(rows, stages, self.totals, self._uniforms(), masks)
        everyone = copied(self.resting) if masks is None else self.actions.sample(*self.idle, reader.masks)
        everyone[picked] = where(live if choices.ndim == 1 else live[:, None], choices, everyone[picked])
        result = limited(self.env.step, self.spec.step_timeout)(self.actions.batch(everyone))
        observations, rewards, costs, terminated, truncated, info = unpack_step(result)
        terminated, truncated = (beside(each, live).reshape(-1) != 0 for each in (terminated, truncated))
        step = BatchedStep(reader.observations, self.actions.batch(everyone), rewards, observations, terminated, info)
        stage = library(live).zeros_like(terminated, dtype=stages.dtype)
        stage[picked] = stages
        step.stage, step.truncated = stage, truncated | (stage == self.spec.horizon - 1)
        all_ended, self.steps = terminated | truncated, self.steps + 1
        signals, following, is_valid = reader.read(step, costs, all_ended, everyone, live)
        ended, terminated = all_ended[picked], terminated[picked]
        over = live & step.last[picked]
        self._advance(over, ended, signals)
        if self.mode == AutoresetMode.DISABLED and all_ended.any() and self.busy.any():
            reader.arrive(*self.env.reset(options={"reset_mask": on_host(all_ended)}))
        kept = (choices, masks, rows, following) if self.request.keep else (None,) * 4
        return _Record(live, over, ended, terminated, valid & (is_valid | terminated | ~over), signals, *kept)

    def _asked(self, controller: Controller, masks: Array | None) -> Array:
        """An invalid observation fails its episode, and is not the controller's to answer for."""
        stages, totals, choices = on_host(self.stages).tolist(), on_host(self.totals), copied(self.resting[self.picked])
        timesteps = {}
        for at in np.flatnonzero(on_host(self.live & self.reader.valid)).tolist():
            mask = None if masks is None else on_host(masks[at])
            timesteps[at] = TimeStep(self.reader.observation_of(at), stages[at], mask, totals[at])
        if timesteps:
            choices[list(timesteps)] = beside(controller.choose(self.acts, timesteps.items()), self.live)
        return choices

    def _uniforms(self) -> Array:
        block = min(STEPS_UNASKED, self.spec.horizon)
        if self.steps % block == 0:
            if isinstance(self.draws, np.ndarray):
                self.block = beside(self.draws[:, self.steps : self.steps + block].swapaxes(0, 1), self.live)
            else:
                self.block = beside(self.draws.random((block, len(self.slots), *self.actions.choice_shape)), self.live)
        return self.block[self.steps % block]

    def _advance(self, over: Array, ended: Array, signals: Array) -> None:
        """A copy whose episode is `over` goes on only if the simulator has `ended` it, and so resets it."""
        goes_on, self.left = self.live & ~over, self.left - 1 * over
        self.busy = (self.busy & ~over) | (over & ended & (self.left > 0))
        self.live = self.busy if self.mode == AutoresetMode.SAME_STEP else self.busy & ~over
        self.stages = (self.stages + 1) * goes_on
        if self.spec.spending:
            arrays, totals = library(signals), self.totals + signals[:, self.tracked]
            self.totals = arrays.where(goes_on[:, None] & arrays.isfinite(totals), totals, 0.0)

    def episodes(self) -> tuple[Episodes, np.ndarray, dict[int, Exception]]:
        """Return the episodes, their places among the `copies`, and why some of them failed."""
        records = self.records
        if (given := next((each.masks for each in records if each.masks is not None), None)) is not None:
            records = [each._replace(masks=given | True) if each.masks is None else each for each in records]
        flat = _Record(*map(_end_to_end, zip(*records, strict=True)))
        by_copy = np.arange(len(flat.live)).reshape(len(records), -1).T
        live, ends = by_copy[flat.live[by_copy]], by_copy[flat.over[by_copy]]
        slot, ended = ends % len(self.slots), flat.ended[ends]
        turn, late = np.arange(len(slot)) - slot.searchsorted(slot), self.reader.read_deferred()
        episodes = Episodes(
            lengths=np.diff(np.flatnonzero(flat.over[live]), prepend=-1),
            terminated=flat.terminated[ends],
            last_observations=_taken(flat.following, ends),
            observations=_taken(flat.rows, live),
            actions=_taken(flat.choices, live),
            signals=_taken(flat.signals, live) if late is None else late,
            masks=None if given is None else _taken(flat.masks, live),
            slots=np.column_stack([self.slots[slot], turn]),
        )
        self.batch.cut |= not ended.all()
        if self.reader.saw_next_episode:
            self.batch.doubts.add(NO_LAST_OBSERVATION)
        valid = np.logical_and.reduceat(flat.valid[live], episodes.starts)
        if self.request.warm_up:
            counted = np.flatnonzero((turn > 0) | ~ended)
            episodes, valid = episodes.select(counted), valid[counted]
            slot, turn = slot[counted], turn[counted].clip(1) - 1
        totals = episodes.totals()
        failed = np.flatnonzero(~(valid & np.isfinite(totals).all(1))).tolist()
        errors = {at: self.reader.fault(slot[at], valid[at], totals[at]) for at in failed}
        return episodes, self.firsts[slot] + turn, errors


def _end_to_end(steps: tuple[Array, ...]) -> Any:
    return None if steps[0] is None else on_host(library(steps[0]).concatenate(steps))


def _taken(column: np.ndarray | None, positions: np.ndarray) -> np.ndarray:
    return np.empty(0) if column is None else column.take(positions, axis=0)


class VectorRollout(Rollout):
    """Episodes go to the copies at random, since those may differ.

    Each copy is given its number of episodes beforehand, and all are run to their ends, so none is favoured for
    being short.
    """

    # A table trains in inference mode, whose tensors a simulator could not change later.
    @torch.inference_mode(False)
    @torch.no_grad()
    def run(self) -> Episodes:
        """Without `draws`, they follow from the seeds. Unless it chains them, a reset starts consecutive episodes."""
        positions = np.arange(len(self.request.seeds))
        self.at_once = self.spec.at_once(self.request.actor, self.source.copies)
        size = len(positions) if self.request.chain else self.at_once
        return Episodes.join([self._share(each) for each in np.split(positions, positions[size::size])])

    def _share(self, positions: np.ndarray) -> Episodes:
        seeds, draws, size, parts, order = self.request.seeds, self.request.draws, self.source.copies, [], []
        random = np.random.default_rng([seeds[positions[0]], size])
        copies = random.permutation(size)[np.arange(len(positions)) % self.at_once]
        waiting, copies = positions[copies.argsort(kind="stable")], np.sort(copies)
        while len(waiting):
            (env,), seed = self.take(1), seeds[waiting.min()].item()
            by_copy = np.full(size, seed)
            if isinstance(env.unwrapped, SyncVectorEnv | AsyncVectorEnv):
                by_copy = random.integers(2**31, size=size)
                by_copy[copies] = seeds[waiting]
                seed = by_copy.tolist()
            unroll = Unroll(env, self, copies, random if draws is None else draws[waiting])
            try:
                unroll.run(seed)
            except ControllerError:
                raise
            except Exception as error:
                place = f"in one of the {len(waiting):,} episodes of reset(seed={seed}), after {unroll.steps} steps"
                self.fail(env, waiting, place, error)
                break
            finally:
                self.batch.steps += unroll.steps * size
            episodes, done, errors = unroll.episodes()
            for at, fault in errors.items():
                copy, turn = episodes.slots[at]  # type: ignore[index]
                place = f"in episode {turn + 1} of copy {copy} after reset(seed={by_copy[copy]})"
                self.fail(env, waiting[done[at]], place, fault)
            whole = np.flatnonzero(~self.batch.lost[waiting[done]])
            parts.append(episodes.select(whole) if errors else episodes)
            order.append(waiting[done[whole]])
            # A copy that the horizon stops has not reset itself, so the rest of its episodes wait for the next unroll.
            waiting, copies = np.delete(waiting, done), np.delete(copies, done)
        return Episodes.join(parts) if self.request.chain else in_order(parts, order)
