"""Playing a table in plain Python, one episode after another.

A look-up needs no batch, and where a step takes microseconds, NumPy's overhead at each stage would show.
"""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from rpgpd_torch.constraints import Step
from rpgpd_torch.envs.adapters.separate import seeded_reset, without_order_check
from rpgpd_torch.envs.adapters.stepwise import before_autoreset, snapshot, unpack_reset, unpack_step
from rpgpd_torch.envs.batch import EnvironmentSpec
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.layers import MASK_METHOD, attribute
from rpgpd_torch.spaces.masks import MASK_KEY


def can_play_table(env: Any, spec: EnvironmentSpec) -> bool:
    is_numbered = all(isinstance(each.space, Discrete) for each in (spec.observations, spec.actions))
    return is_numbered and not spec.spending and not (spec.use_masks and attribute(env, MASK_METHOD) is not None)


class TablePlayer:
    """Plays the same episodes as `play_episodes` would, once. `table` holds probabilities, `[stage, state, action]`."""

    def __init__(self, spec: EnvironmentSpec, table: np.ndarray) -> None:
        self.spec, self.table, self.thresholds = spec, table, table.cumsum(-1).ravel().data
        self.actions = spec.actions.values(np.arange(spec.actions.options))
        # The steps of a stage share their attributes, which saves making a dictionary for each.
        self.attributes = [{"stage": stage, "truncated": stage + 1 == spec.horizon} for stage in range(spec.horizon)]
        self.states: list[int] = []
        self.choices: list[int] = []
        self.values: list[Any] = []
        self.masks: dict[int, np.ndarray] = {}
        first = int(spec.observations.space.start)  # type: ignore[attr-defined]
        self.numbers = {first + state: state for state in range(table.shape[1])}

    def play(self, envs: Sequence[Any], seeds: np.ndarray, draws: np.ndarray, keep: bool) -> Episodes:
        """The copies take turns."""
        ends = map(self._episode, cycle(envs), seeds.tolist(), draws)
        lengths, terminated, last_states = map(np.array, zip(*ends, strict=True))
        masks = None
        if self.masks:
            masks = np.ones((len(self.states), len(self.actions)), bool)
            masks[list(self.masks)] = list(self.masks.values())
        last_states, states = (last_states, np.array(self.states)) if keep else (np.empty(0), np.empty(0))
        signals = self.spec.signals.check(self.values)
        return Episodes(lengths, terminated, last_states, states, np.array(self.choices), signals, masks)

    def _episode(self, env: Any, seed: int, draws: np.ndarray) -> tuple[int, bool, int]:
        """Return its length, whether it terminated, and its last state."""
        # This loop runs for every step of training, so attributes are looked up once.
        thresholds, actions, numbers, attributes = self.thresholds, self.actions, self.numbers, self.attributes
        states, choices, values, use_masks = self.states, self.choices, self.values, self.spec.use_masks
        take, read, new = without_order_check(env).step, self.spec.signals.for_episode().read, tuple.__new__
        options, stride = len(actions), self.table[0].size
        observation, info = unpack_reset(seeded_reset(env, seed))
        observation, state = snapshot(observation), self._number(observation)
        for stage, draw in enumerate(draws.tolist()):
            if use_masks and MASK_KEY in info:
                choice = self._masked_choice(stage, state, draw, info[MASK_KEY])
            else:
                first = min(stage, len(self.table) - 1) * stride + state * options
                last = first + options - 1
                choice = bisect_right(thresholds, draw * thresholds[last], first, last) - first
            states.append(state)
            choices.append(choice)
            result = take(actions[choice])
            following, reward, ended, truncated, info = (
                result if type(result) is tuple and len(result) == 5 else unpack_step(result)
            )
            if ended or truncated:
                following, info = before_autoreset(following, info)
            if not (is_int := type(following) is int):
                following = following if isinstance(following, np.integer) else snapshot(following)
            step = new(Step, (observation, actions[choice], reward, following, ended, info))
            step.__dict__ = {"stage": stage, "truncated": True} if truncated else attributes[stage]
            read(step, values)
            if ended:
                break
            observation = following
            state = numbers[following] if is_int and following in numbers else self._number(following)
            if truncated:
                break
        return stage + 1, bool(ended), state

    def _number(self, observation: Any) -> int:
        is_known = isinstance(observation, int | np.integer) and observation in self.numbers
        return self.numbers[int(observation)] if is_known else self.spec.observations.encode([observation]).item()

    def _masked_choice(self, stage: int, state: int, draw: float, mask: Any) -> int:
        """As in `sample_options`."""
        self.masks[len(self.states)] = allowed = self.spec.actions.read_mask(mask)
        thresholds = ((self.table[min(stage, len(self.table) - 1), state] + 1e-300) * allowed).cumsum().tolist()
        return bisect_right(thresholds, draw * thresholds[-1], 0, len(thresholds) - 1)
