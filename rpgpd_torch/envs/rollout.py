"""Rolling out ordinary environments: seeds and a policy in, whole episodes out.

They are not put in a vector environment, which would go on stepping those whose episode is over. Each episode follows
from its own seed and draws, however they are shared out.
"""

import copy
from bisect import bisect_right
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.wrappers import OrderEnforcing

from rpgpd_torch.constraints import Step
from rpgpd_torch.envs.actors import Act, Batch, Chooser, Controller, EnvironmentSpec, Request, TimeStep
from rpgpd_torch.envs.copies import Copies, limited
from rpgpd_torch.envs.wrappers import MASK_METHOD, attribute, called_mask
from rpgpd_torch.episodes import Episodes, join_masks
from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.actions import MASK_KEY, holds_mask

# Where `info` holds an episode's end, once the environment has begun the next one.
LAST_OBSERVATION = "final_obs", "final_observation", "terminal_observation"
LAST_INFO = "final_info", "terminal_info"


class GivenUpError(Exception):
    """More episodes have failed than the request's patience allows."""


@dataclass
class Rollout:
    """Runs one request, and notes in the `batch` what became of it. `take` is as `Copies.take`."""

    source: Copies
    take: Callable[[int], list[Any]]
    spec: EnvironmentSpec
    request: Request
    batch: Batch

    def fail(self, env: Any, positions: Any, place: str, error: Exception) -> None:
        """Count these episodes as lost. An error of the simulator's own may have left its copy broken."""
        if not isinstance(error, InputError):
            self.source.discard(env)
        self.batch.lost[positions] = True
        seed = self.request.seeds[np.min(positions)]
        self.batch.failures.append(self.request.failure(seed, np.size(positions), place, error))
        if self.batch.failed > self.request.patience:
            raise GivenUpError


class Episode:
    """`send(None)` resets it, and `send((action, action))` takes a step. Both return whether it goes on.

    The environment may write into the second action, so signals see the first.

    Attributes:
        observation, mask: What the next action is chosen by.
        values: What `Signals.read` has made of its steps.
        unread: The steps that wait for that, if it `defers` them.
        cut: Whether the horizon stopped it, and not the environment.
    """

    length, terminated, cut = 0, False, False
    observation: Any = None
    mask: np.ndarray | None = None
    error: Exception | None = None

    def __init__(self, env: Any, spec: EnvironmentSpec, seed: int, asks_for_masks: bool, defers: bool = False) -> None:
        self.env, self.seed, self.read = env, seed, spec.signals.for_episode().read
        self.values: list[Any] = []
        self.unread: list[Step] = []
        self.send = self._steps(spec, asks_for_masks, defers).send

    def _steps(self, spec: EnvironmentSpec, asks_for_masks: bool, defers: bool) -> Generator[bool, Any]:
        # This loop runs for every step of training, so attributes are looked up once.
        env, read, values, use_masks, new = self.env, self.read, self.values, spec.use_masks, tuple.__new__
        call_method = partial(called_mask, env)
        # It is always reset first, so this wrapper of `gym.make` would only cost two calls a step.
        take = limited((env.env if type(env) is OrderEnforcing else env).step, spec.step_timeout)
        try:
            observation, info = seeded_reset(env, self.seed, spec.step_timeout)
            self.observation = snapshot(observation)
            for stage in range(last := spec.horizon):
                has_mask = use_masks and (asks_for_masks or MASK_KEY in info)
                self.mask = read_mask(spec, self.observation, info, call_method) if has_mask else None
                action, given = yield True
                self.length = stage + 1
                if type(result := take(given)) is tuple and len(result) == 5:
                    following, reward, ended, truncated, info = result
                    costs = None
                else:
                    following, reward, costs, ended, truncated, info = unpack_step(result)
                if ended or truncated:
                    following, info = before_autoreset(following, info)
                if costs:
                    info = with_cost(info, costs)
                if type(following) is not int:
                    following = snapshot(following)
                step = new(Step, (self.observation, action, reward, following, ended, info))
                step.__dict__ = {"stage": stage, "truncated": bool(truncated) or stage + 1 == last}
                if defers:
                    self.unread.append(detached(step))
                else:
                    read(step, values)
                if ended:
                    # This observation is never used, and some environments leave it invalid.
                    self.terminated = True
                    break
                self.observation = following
                if truncated:
                    break
            else:
                self.cut = True
        except Exception as error:
            self.error = error
        del self.send  # It refers back to this object, which would otherwise wait for the garbage collector.
        yield False

    def read_deferred(self) -> None:
        unread, self.unread = self.unread, []
        for step in unread:
            self.read(step, self.values)


def in_order(parts: list[Episodes], positions: list[np.ndarray]) -> Episodes:
    """Join episodes that were not run in the order of their seeds."""
    episodes, ranks = Episodes.join(parts), np.concatenate([np.arange(0), *positions])
    return episodes if (np.diff(ranks) > 0).all() else episodes.select(ranks.argsort())


def read_mask(spec: EnvironmentSpec, observation: Any, info: Mapping[str, Any], call_method: Any) -> np.ndarray:
    if holds_mask(spec.observations.space):
        spec.observations.encode([observation])  # This names the fault, if the entry is missing.
        return spec.actions.read_mask(observation[MASK_KEY])
    return spec.actions.read_mask(info[MASK_KEY] if MASK_KEY in info else call_method())


def seeded_reset(env: Any, seed: Any, timeout: float | None) -> tuple[Any, Any]:
    try:
        result = limited(env.reset, timeout)(seed=seed)
    except TypeError as error:
        if "unexpected keyword argument" not in str(error):
            raise
        raise InputError(
            f"the environment must have reset(self, *, seed=None, options=None), returning (observation, info): {error}"
        ) from error
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    if not is_pair or not (hasattr(result[1], "keys") or isinstance(result[1], list | tuple)):
        raise InputError(f"the environment's reset() must return (observation, info), found {result!r}.")
    return result[0], result[1]


def unpack_step(result: Any) -> Any:
    """Return a step's observation, reward, list of no cost or one, terminated, truncated and info."""
    if not isinstance(result, tuple | list) or len(result) not in (5, 6):
        raise InputError(
            "the environment's step() must return (observation, reward, terminated, truncated, info), "
            f"with an optional cost after the reward; found {result!r}."
        )
    return *result[:2], result[2:-3], *result[-3:]


def with_cost(info: Any, costs: Any) -> Any:
    return {**info, "cost": costs[0]} if costs else info


def before_autoreset(observation: Any, info: Any) -> tuple[Any, Any]:
    """Return an episode's last observation and `info`, where the environment has already begun the next one."""
    for key in LAST_OBSERVATION:
        if info.get(key) is not None:
            observation = info[key]
    for key in LAST_INFO:
        if isinstance(info.get(key), Mapping):
            info = {**info, **info[key]}
    return observation, info


def snapshot(observation: Any) -> Any:
    """Copy an observation, since an environment may write the next one into the same buffer."""
    if isinstance(observation, int | np.generic):
        return observation
    return observation.copy() if type(observation) is np.ndarray else copy.deepcopy(observation)


def detached(step: Step) -> Step:
    """Return a step that can be read later, when the environment may have reused its buffers."""
    later = step._replace(reward=_copied(step.reward), info=_copied(step.info))
    vars(later).update(vars(step))
    return later


def _copied(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _copied(each) for key, each in value.items()}
    if hasattr(value, "detach"):
        return value.detach().clone()
    return copy.copy(value) if isinstance(value, np.ndarray | list | set) else value


@dataclass
class LockstepRollout(Rollout):
    """Steps each running episode in turn, so that the policy chooses all their actions in one batch."""

    def __post_init__(self) -> None:
        has_method = attribute(self.take(1)[0], MASK_METHOD) is not None
        self.asks_for_masks = has_method or holds_mask(self.spec.observations.space)

    def run(self) -> Episodes:
        actor, seeds = self.request.actor, self.request.seeds
        width = self.spec.at_once(actor, min(self.request.width or len(seeds), self.source.width))
        width = 1 if isinstance(actor, Controller) and actor.alone else width
        parts, order, waiting = [], [], np.arange(len(seeds))
        while len(waiting):
            envs = self.take(min(width, len(waiting)))
            chosen = np.arange(min(len(envs), len(waiting)))
            if self.source.kind == "members":
                # They may differ, so the seed picks one. The odd factor mixes its bits, which it may use too.
                member = (seeds[waiting] * 2654435761 % 2**32) * len(envs) >> 32
                chosen = np.sort(np.unique(member, return_index=True)[1])[:width]
                envs = [envs[each] for each in member[chosen]]
            begun, waiting = waiting[chosen], np.delete(waiting, chosen)
            defers, starts = self.spec.defers_signals(len(begun)), zip(envs, begun.tolist(), strict=False)
            episodes = {at: Episode(env, self.spec, int(seeds[at]), self.asks_for_masks, defers) for env, at in starts}
            parts.append(self._lockstep(episodes))
            order.append(begun[~self.batch.lost[begun]])
        return in_order(parts, order)

    def _lockstep(self, episodes: dict[int, Episode]) -> Episodes:
        actor, draws, keep = self.request.actor, self.request.draws, self.request.keep
        actions, tracked = self.spec.actions, self.spec.spending.columns
        totals, frames, signals = np.zeros((len(draws), len(tracked))), list[Any](), 1 + len(self.spec.signals.readers)
        running = {at: each for at, each in episodes.items() if each.send(None) or self.end(at, each)}
        acts: dict[int, Act] = {}
        choose = actor if isinstance(actor, Controller) else Chooser(actor, actions)
        for stage in range(self.spec.horizon):
            rows = self._encode(running)
            if not running:
                break
            positions, masks = np.array(list(running)), [each.mask for each in running.values()]
            allowed = join_masks([each if each is None else each[None] for each in masks], [1] * len(masks))
            if isinstance(choose, Controller):
                timesteps = (
                    TimeStep(snapshot(each.observation), stage, each.mask, totals[at]) for at, each in running.items()
                )
                choices = choose.choose(acts, zip(running, timesteps, strict=True))
            else:
                choose.keep(frames[-1][0] if frames else positions, positions)
                choices = choose(rows, stage, totals[positions], draws[positions, stage], allowed)
            frames.append((positions, rows if keep else rows[:0], choices, allowed))
            chosen = actions.values(choices)
            moves = zip(chosen, chosen if type(chosen[0]) is int else actions.values(choices), strict=True)
            running = {at: each for at, each in running.items() if each.send(next(moves)) or self.end(at, each)}
            if tracked and running:
                latest = np.array([each.values[-signals:] for each in running.values()], np.float64)
                totals[list(running)] += np.nan_to_num(latest[:, tracked], posinf=0, neginf=0)
        if not frames:
            return Episodes.none()
        owners, seen, picked, by_frame = zip(*frames, strict=True)
        stacked = join_masks(by_frame, list(map(len, owners)))
        return self.gather(episodes, np.concatenate(owners), np.concatenate(seen), np.concatenate(picked), stacked)

    def end(self, position: int, episode: Episode, error: Exception | None = None) -> bool:
        """Take note of an episode that is over, or that fails with this `error`. Returns False."""
        if error := error or episode.error:
            self.batch.steps += episode.length
            place = f"in the episode of reset(seed={episode.seed}), after {episode.length} steps"
            self.fail(episode.env, position, place, error)
        return False

    def gather(
        self, episodes: dict[int, Episode], owners: np.ndarray, rows: np.ndarray, choices: np.ndarray, masks: Any
    ) -> Episodes:
        """Return the episodes that have not failed. `owners` has the episode of each of the other arrays' steps."""
        batch, signals, keep = self.batch, self.spec.signals, self.request.keep
        whole = {at: each for at, each in episodes.items() if not batch.lost[at]}
        if signals.in_sequence:
            self._sift(whole, Episode.read_deferred)
        last, table = self._encode(whole), np.array([value for each in whole.values() for value in each.values], float)
        if not np.isfinite(table).all():
            self._sift(whole, lambda each: signals.check(each.values))
            return self.gather(whole, owners, rows, choices, masks)
        batch.steps += sum(each.length for each in whole.values())
        batch.cut |= any(each.cut for each in whole.values())
        steps = owners.argsort(kind="stable")
        steps = steps[~batch.lost[owners[steps]]]
        return Episodes(
            lengths=np.array([each.length for each in whole.values()], int),
            terminated=np.array([each.terminated for each in whole.values()], bool),
            last_observations=last if keep else last[:0],
            observations=rows[steps] if keep else rows[:0],
            actions=choices[steps],
            signals=table.reshape(-1, 1 + len(signals.readers)),
            masks=None if masks is None else masks[steps],
        )

    def _encode(self, episodes: dict[int, Episode]) -> np.ndarray:
        """Return their observations. Those with an invalid one fail, and are taken out."""
        encode = self.spec.observations.encode
        try:
            return encode([each.observation for each in episodes.values()])
        except InputError:
            self._sift(episodes, lambda each: encode([each.observation]))
            return encode([each.observation for each in episodes.values()])

    def _sift(self, episodes: dict[int, Episode], check: Callable[[Episode], object]) -> None:
        """Take out the episodes that fail a check."""
        for position, episode in list(episodes.items()):
            try:
                check(episode)
            except InputError as error:
                self.end(position, episodes.pop(position), error)


def is_table(rule: object, spec: EnvironmentSpec) -> bool:
    is_numbered = all(isinstance(each.space, Discrete) for each in (spec.observations, spec.actions))
    return hasattr(rule, "table") and is_numbered and not spec.spending


class TableRollout(LockstepRollout):
    """Gives the same episodes as lockstep would, in plain Python. The copies take turns.

    A look-up needs no batch, and where a step takes microseconds, NumPy's overhead at each stage would show.
    """

    def run(self) -> Episodes:
        table, seeds, draws = self.request.actor.table, self.request.seeds, self.request.draws  # type: ignore[union-attr]
        spec, width, (stages, size, options) = self.spec, self.request.width or len(seeds), table.shape
        thresholds, actions = table.cumsum(-1).ravel().data, spec.actions.values(np.arange(options))
        moves, numbers = list(zip(actions, actions, strict=True)), dict[int, int]()
        episodes, states, choices, masks = {}, list[int](), [], {}
        envs = self.take(width)[: self.source.width]
        for position, seed in enumerate(seeds.tolist()):
            episodes[position] = each = Episode(envs[position % len(envs)], spec, seed, self.asks_for_masks)
            send, move, uniforms = each.send, None, draws[position].data
            while send(move):
                stage = each.length if each.length < stages else stages - 1
                try:
                    state = numbers[each.observation]
                except (KeyError, TypeError):
                    if (number := self._number(each, numbers)) is None:
                        break
                    state = number
                if each.mask is None:
                    first = (stage * size + state) * options
                    last = first + options - 1
                    choice = bisect_right(thresholds, uniforms[each.length] * thresholds[last], first, last) - first
                else:
                    masks[len(states)] = each.mask
                    sums = ((table[stage, state] + 1e-300) * each.mask).cumsum().tolist()  # As in sample_options.
                    choice = bisect_right(sums, uniforms[each.length] * sums[-1], 0, options - 1)
                states.append(state)
                choices.append(choice)
                move = moves[choice]
            if each.error:
                self.end(position, each)
                envs = self.take(width)[: self.source.width]
        allowed = np.ones((len(states), options), bool) if masks else None
        if allowed is not None:
            allowed[list(masks)] = list(masks.values())
        owners = np.arange(len(seeds)).repeat([each.length for each in episodes.values()])
        return self.gather(episodes, owners, np.array(states), np.array(choices), allowed)

    def _number(self, episode: Episode, numbers: dict[int, int]) -> int | None:
        """Return the state that the episode is in, and remember it; None if there is none."""
        try:
            state = self.spec.observations.encode([episode.observation]).item()
        except InputError as error:
            episode.error = error
            return None
        return numbers.setdefault(int(episode.observation), state)
