"""Playing a table in plain Python, one episode after another.

A look-up needs no batch, and where a step takes microseconds, NumPy's overhead at each stage would show.
"""

from bisect import bisect_right
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.players.episode import Episode
from rpgpd_torch.envs.players.separate import SeparatePlayer
from rpgpd_torch.envs.spec import EnvironmentSpec
from rpgpd_torch.errors import InputError


def can_play_table(rule: object, spec: EnvironmentSpec) -> bool:
    is_numbered = all(isinstance(each.space, Discrete) for each in (spec.observations, spec.actions))
    return hasattr(rule, "table") and is_numbered and not spec.spending


class TablePlayer(SeparatePlayer):
    """Plays the same episodes as lockstep would. The copies take turns."""

    def play(self, rule: Any, seeds: np.ndarray, draws: np.ndarray) -> Episodes:
        spec, width, (stages, size, options) = self.spec, self.log.request.width or len(seeds), rule.table.shape
        thresholds, actions = rule.table.cumsum(-1).ravel().data, spec.actions.values(np.arange(options))
        moves, numbers = list(zip(actions, actions, strict=True)), {}  # type: ignore[var-annotated]
        episodes, states, choices, masks = {}, [], [], {}  # type: ignore[var-annotated]
        envs = self.take(width)[: self.source.width]
        for position, seed in enumerate(seeds.tolist()):
            episodes[position] = each = Episode(envs[position % len(envs)], spec, seed, self.asks_for_masks)
            send, move, uniforms = each.send, None, draws[position].data
            while send(move):
                stage = each.length if each.length < stages else stages - 1
                try:
                    state = numbers[each.observation]
                except (KeyError, TypeError):
                    if (state := self._number(each, numbers)) is None:
                        break
                if each.mask is None:
                    first = (stage * size + state) * options
                    last = first + options - 1
                    choice = bisect_right(thresholds, uniforms[each.length] * thresholds[last], first, last) - first
                else:
                    masks[len(states)] = each.mask
                    sums = ((rule.table[stage, state] + 1e-300) * each.mask).cumsum().tolist()  # As in sample_options.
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
