"""Playing ordinary environments in lockstep, so that one call of the policy serves many episodes.

They are not put in a vector environment, which would go on stepping those whose episode is over. Each episode follows
from its own seed and draws, however they are shared out.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rpgpd_torch.envs.controller import Act, Controller, Sight
from rpgpd_torch.envs.episodes import Episodes, join_masks
from rpgpd_torch.envs.layers import MASK_METHOD, attribute
from rpgpd_torch.envs.log import Log
from rpgpd_torch.envs.players.chooser import Chooser
from rpgpd_torch.envs.players.episode import Episode, snapshot
from rpgpd_torch.envs.rules import Actor
from rpgpd_torch.envs.source import Source
from rpgpd_torch.envs.spec import EnvironmentSpec
from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.masks import holds_mask


class SeparatePlayer:
    """Plays once. `take` returns copies for that many episodes at once, or as many as there are."""

    def __init__(self, source: Source, take: Callable[[int], list[Any]], spec: EnvironmentSpec, log: Log) -> None:
        self.source, self.take, self.spec, self.log = source, take, spec, log
        self.asks_for_masks = holds_mask(spec.observations.space) or attribute(take(1)[0], MASK_METHOD) is not None

    def play(self, rule: Actor, seeds: np.ndarray, draws: np.ndarray) -> Episodes:
        """`draws`, `[episode, stage, ...]`, are the uniform numbers that pick the actions."""
        width = self.spec.at_once(min(self.log.request.width or len(seeds), self.source.width))
        width = 1 if isinstance(rule, Controller) and rule.alone else width
        parts, order, waiting = [], [], np.arange(len(seeds))
        while len(waiting):
            envs = self.take(min(width, len(waiting)))
            chosen = np.arange(min(len(envs), len(waiting)))
            if self.source.kind == "members":
                # They may differ, so the seed picks one. The odd factor mixes its bits, which it may use too.
                member = (seeds[waiting] * 2654435761 % 2**32) * len(envs) >> 32
                chosen = np.sort(np.unique(member, return_index=True)[1])[:width]
                envs = [envs[each] for each in member[chosen]]
            wave, waiting = waiting[chosen], np.delete(waiting, chosen)
            defers, starts = self.spec.defers_signals(len(wave)), zip(envs, wave.tolist(), strict=False)
            episodes = {at: Episode(env, self.spec, int(seeds[at]), self.asks_for_masks, defers) for env, at in starts}
            parts.append(self._lockstep(rule, episodes, draws))
            order.append(wave[~self.log.lost[wave]])
        played, ranks = Episodes.join(parts), np.concatenate(order)
        return played if (np.diff(ranks) > 0).all() else played.select(ranks.argsort())

    def _lockstep(self, rule: Actor, episodes: dict[int, Episode], draws: np.ndarray) -> Episodes:
        actions, tracked, keep = self.spec.actions, self.spec.spending.columns, self.log.request.keep
        totals, frames, signals = np.zeros((len(draws), len(tracked))), list[Any](), 1 + len(self.spec.signals.readers)
        running = {at: each for at, each in episodes.items() if each.send(None) or self.end(at, each)}
        acts: dict[int, Act] = {}
        choose = rule if isinstance(rule, Controller) else Chooser(rule, actions)
        for stage in range(self.spec.horizon):
            rows = self._encode(running)
            if not running:
                break
            positions, masks = np.array(list(running)), [each.mask for each in running.values()]
            allowed = join_masks([each if each is None else each[None] for each in masks], [1] * len(masks))
            if isinstance(choose, Controller):
                sights = (
                    Sight(snapshot(each.observation), stage, each.mask, totals[at]) for at, each in running.items()
                )
                choices = choose.choose(acts, zip(running, sights, strict=True))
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
            if not isinstance(error, InputError):
                self.source.discard(episode.env)
            self.log.steps += episode.length
            place = f"in the episode of reset(seed={episode.seed}), after {episode.length} steps"
            self.log.fail(position, episode.seed, place, error)
        return False

    def gather(
        self, episodes: dict[int, Episode], owners: np.ndarray, rows: np.ndarray, choices: np.ndarray, masks: Any
    ) -> Episodes:
        """Return the episodes that have not failed. `owners` has the episode of each of the other arrays' steps."""
        log, signals = self.log, self.spec.signals
        whole = {at: each for at, each in episodes.items() if not log.lost[at]}
        if self.spec.signals.in_sequence:
            self._sift(whole, Episode.read_deferred)
        last, table = self._encode(whole), np.array([value for each in whole.values() for value in each.values], float)
        if not np.isfinite(table).all():
            self._sift(whole, lambda each: signals.check(each.values))
            return self.gather(whole, owners, rows, choices, masks)
        log.steps += sum(each.length for each in whole.values())
        log.cut |= any(each.cut for each in whole.values())
        steps = owners.argsort(kind="stable")
        steps, keep = steps[~log.lost[owners[steps]]], log.request.keep
        lengths, terminated = (
            np.array([(each.length, each.terminated) for each in whole.values()], int).reshape(-1, 2).T
        )
        last, rows, masks = (
            last if keep else last[:0],
            rows[steps] if keep else rows[:0],
            masks if masks is None else masks[steps],
        )
        return Episodes(
            lengths, terminated > 0, last, rows, choices[steps], table.reshape(-1, 1 + len(signals.readers)), masks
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
