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
from rpgpd_torch.envs.actors import Act, Actor, Chooser, Controller, EnvironmentSpec, Status, TimeStep, copies_at_once
from rpgpd_torch.envs.adapters import autoreset_mode
from rpgpd_torch.envs.copies import limited
from rpgpd_torch.envs.findings import NO_LAST_OBSERVATION
from rpgpd_torch.envs.rollout import Rollout, checked_step, seeded_reset
from rpgpd_torch.envs.vector_reader import Reader
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.errors import ControllerError

# On a device, the host draws numbers and asks whether all episodes are over once in this many steps, since both wait.
STEPS_UNASKED = 32


class _Record(NamedTuple):
    """One step of the copies that run, `[copy, ...]` each. Only those that were `live` count.

    Attributes:
        over, ended: Whether the episode stops here, and whether the simulator says so.
        valid: Whether the observation and its mask are, and the following one too if it will be used.
        blind: Whether a signal read an observation that may be the next episode's.
    """

    live: Array
    over: Array
    ended: Array
    terminated: Array
    valid: Array
    blind: Array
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

    Attributes:
        error: What the simulator raised, which costs every episode.
    """

    def __init__(
        self, env: VectorEnv, spec: EnvironmentSpec, rule: Any, copies: np.ndarray, draws: Any, status: Status
    ) -> None:
        self.env, self.spec, self.rule, self.draws, self.status = env, spec, rule, draws, status
        self.slots, self.firsts, wanted = np.unique(copies, return_index=True, return_counts=True)
        self.wanted, self.mode, self.steps = wanted + status.request.warm_up, autoreset_mode(env), 0
        self.error: Exception | None = None
        self.acts: dict[int, Act] = {}

    def run(self, seed: int | list[int]) -> tuple[Episodes, np.ndarray, dict[int, Exception]]:
        """Return the episodes that were run, their places among the `copies`, and why some of them failed."""
        records = []
        try:
            self._begin(*seeded_reset(self.env, seed, self.spec.step_timeout))
            unasked = STEPS_UNASKED if isinstance(self.live, Tensor) else 1
            # Each episode takes at most the horizon and a pause.
            while self.steps + 1 < self.wanted.max() * (self.spec.horizon + 1):
                records.append(self._step())
                if self.steps % unasked == 0 and not self.busy.any():
                    break
        except ControllerError:
            raise
        except Exception as error:
            self.error = error
        self.status.steps += self.steps * self.env.num_envs
        return (Episodes.none(), np.arange(0), {}) if self.error else self._episodes(records)

    def _begin(self, observations: Any, info: Any) -> None:
        like, count = tree_leaves(observations)[0], len(self.slots)
        self.actions = self.spec.actions
        if isinstance(like, Tensor):
            self.actions = self.actions.to(like.device)
        self.rule = self.rule if isinstance(self.rule, Controller) else Chooser(self.rule, self.actions, like)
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
        if isinstance(self.rule, Controller):
            choices = self._asked(self.rule, masks)
        else:
            choices = self.rule(rows, stages, self.totals, self._uniforms(), masks)
        everyone = copied(self.resting) if masks is None else self.actions.sample(*self.idle, reader.masks)
        everyone[picked] = where(live if choices.ndim == 1 else live[:, None], choices, everyone[picked])
        result = limited(self.env.step, self.spec.step_timeout)(self.actions.batch(everyone))
        observations, rewards, *costs, terminated, truncated, info = checked_step(result)
        terminated, truncated = (beside(each, live).reshape(-1) != 0 for each in (terminated, truncated))
        step = BatchedStep(reader.observations, self.actions.batch(everyone), rewards, observations, terminated, info)
        stage = library(live).zeros_like(terminated, dtype=stages.dtype)
        stage[picked] = stages
        step.stage, step.truncated = stage, truncated | (stage == self.spec.horizon - 1)
        all_ended, self.steps = terminated | truncated, self.steps + 1
        read = reader.read(step, costs, all_ended, everyone, live)
        ended, terminated = all_ended[picked], terminated[picked]
        over = live & step.last[picked]
        self._advance(over, ended, read.signals)
        if self.mode == AutoresetMode.DISABLED and all_ended.any() and self.busy.any():
            reader.arrive(*self.env.reset(options={"reset_mask": on_host(all_ended)}))
        valid, kept = valid & (read.valid | terminated | ~over), (choices, masks, rows, read.following)
        flags = live, over, ended, terminated, valid, read.blind & live
        return _Record(*flags, read.signals, *(kept if self.status.request.keep else (None,) * 4))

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

    def _episodes(self, records: list[_Record]) -> tuple[Episodes, np.ndarray, dict[int, Exception]]:
        if (given := next((each.masks for each in records if each.masks is not None), None)) is not None:
            records = [each._replace(masks=given | True) if each.masks is None else each for each in records]
        columns = {
            name: on_host(library(column[0]).concatenate(column))
            for name, column in zip(_Record._fields, zip(*records, strict=True), strict=True)
            if column[0] is not None
        }

        def column(name: str, positions: np.ndarray) -> np.ndarray:
            return columns[name].take(positions, axis=0) if name in columns else np.empty(0)

        by_copy = np.arange(len(columns["live"])).reshape(len(records), -1).T
        live, ends = (by_copy[columns[name][by_copy]] for name in ("live", "over"))
        slot, ended = ends % len(self.slots), column("ended", ends)
        turn, late = np.arange(len(slot)) - slot.searchsorted(slot), self.reader.read_deferred()
        rollouts = Episodes(
            lengths=np.diff(np.flatnonzero(column("over", live)), prepend=-1),
            terminated=column("terminated", ends),
            last_observations=column("following", ends),
            observations=column("rows", live),
            actions=column("choices", live),
            signals=column("signals", live) if late is None else late,
            masks=column("masks", live) if given is not None else None,
            slots=np.column_stack([self.slots[slot], turn]),
        )
        self.status.cut |= not ended.all()
        if columns["blind"].any() or self.reader.saw_next_episode:
            self.status.doubts.add(NO_LAST_OBSERVATION)
        valid = np.logical_and.reduceat(column("valid", live), rollouts.starts)
        if self.status.request.warm_up:
            counted = np.flatnonzero((turn > 0) | ~ended)
            rollouts, valid, slot, turn = (
                rollouts.select(counted),
                valid[counted],
                slot[counted],
                turn[counted].clip(1) - 1,
            )
        totals = rollouts.totals()
        failed = np.flatnonzero(~(valid & np.isfinite(totals).all(1))).tolist()
        errors = {at: self.reader.fault(slot[at], valid[at], totals[at]) for at in failed}
        return rollouts, self.firsts[slot] + turn, errors


class VectorRollout(Rollout):
    """Episodes go to the copies at random, since those may differ.

    Each copy is given its number of episodes beforehand, and all are run to their ends, so none is favoured for
    being short.
    """

    # A table trains in inference mode, whose tensors a simulator could not change later.
    @torch.inference_mode(False)
    @torch.no_grad()
    def run(self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None) -> Episodes:
        """Without `draws`, they follow from the seeds. Unless it chains them, a reset starts consecutive episodes."""
        (env,), positions = self.take(1), np.arange(len(seeds))
        self.at_once = copies_at_once(rule, self.spec.at_once(env.num_envs), self.spec.horizon)
        size = len(seeds) if self.status.request.chain else self.at_once
        groups = np.split(positions, positions[size::size])
        return Episodes.join([self._share(rule, seeds, draws, each) for each in groups])

    def _share(self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None, positions: np.ndarray) -> Episodes:
        (env,), parts, order = self.take(1), [], []
        random = np.random.default_rng([seeds[positions[0]], env.num_envs])
        copies = random.permutation(env.num_envs)[np.arange(len(positions)) % self.at_once]
        waiting, copies = positions[copies.argsort(kind="stable")], np.sort(copies)
        while len(waiting):
            (env,), first = self.take(1), int(seeds[waiting.min()])
            by_copy = np.full(env.num_envs, first)
            if takes_list := isinstance(env.unwrapped, SyncVectorEnv | AsyncVectorEnv):
                by_copy = random.integers(2**31, size=env.num_envs)
                by_copy[copies] = seeds[waiting]
            unroll = Unroll(env, self.spec, rule, copies, random if draws is None else draws[waiting], self.status)
            rollouts, done, errors = unroll.run(seed := by_copy.tolist() if takes_list else first)
            if unroll.error is not None:
                place = f"in one of the {len(waiting):,} episodes of reset(seed={seed}), after {unroll.steps} steps"
                self.fail(env, waiting, first, place, unroll.error)
                break
            for at, error in errors.items():
                copy, turn = rollouts.slots[at] if rollouts.slots is not None else (0, 0)
                place = f"in episode {turn + 1} of copy {copy} after reset(seed={by_copy[copy]})"
                self.status.fail(waiting[done[at]], seeds[waiting[done[at]]], place, error)
            whole = np.flatnonzero(~self.status.lost[waiting[done]])
            parts.append(rollouts.select(whole) if errors else rollouts)
            order.append(waiting[done[whole]])
            # A copy that the horizon stops has not reset itself, so the rest of its episodes wait for the next unroll.
            waiting, copies = np.delete(waiting, done), np.delete(copies, done)
        rollouts = Episodes.join(parts)
        return rollouts if self.status.request.chain or not parts else rollouts.select(np.concatenate(order).argsort())
