"""The one interface between the learner and any environment: seeds and a rule in, whole episodes out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from rpgpd_torch.envs.checks.findings import SPACES_CHANGED
from rpgpd_torch.envs.controller import Controller
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.log import GivenUpError, Log
from rpgpd_torch.envs.players.separate import SeparatePlayer
from rpgpd_torch.envs.players.table import TablePlayer, can_play_table
from rpgpd_torch.envs.players.vector import VectorPlayer
from rpgpd_torch.envs.rules import Actor, DeterministicRule
from rpgpd_torch.envs.source import Source
from rpgpd_torch.envs.spec import EnvironmentSpec, Request

Result = TypeVar("Result")


class Player(Protocol):
    """A `Pool`, here or spread over workers."""

    source: Source
    spec: EnvironmentSpec

    def play(self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None, request: Request) -> tuple[Episodes, Log]:
        """Play one episode for each seed, and return those that did not fail."""

    def call(self, job: Callable[["Pool"], Result]) -> Result:
        """Run a job where episodes are played: on this pool, or on a worker's."""

    def close(self) -> None: ...


@dataclass
class Pool:
    """Plays the copies of a source in this process."""

    source: Source
    spec: EnvironmentSpec

    def play(
        self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None, request: Request, take: Any = None
    ) -> tuple[Episodes, Log]:
        """`take` stands in for the source's own."""
        source, log, player = self.source, Log(request, np.zeros(len(seeds), bool)), SeparatePlayer
        spec = replace(self.spec, horizon=request.stages) if request.stages else self.spec
        if isinstance(rule, Controller):
            spec = replace(spec, actions=rule.actions)
        elif isinstance(rule, DeterministicRule):
            spec, rule = replace(spec, actions=spec.actions.deterministic()), rule.rule
        elif source.kind == "separate" and can_play_table(rule, spec):
            player = TablePlayer
        playing: Any = VectorPlayer if source.kind == "vector" else player
        try:
            played = playing(source, take or source.take, spec, log).play(rule, seeds, draws)
        except GivenUpError:
            return Episodes.none(), log
        if change := source.changed_space():
            log.doubts.add(SPACES_CHANGED.format(change))
        return played, log

    def call(self, job: Callable[["Pool"], Result]) -> Result:
        return job(self)

    def close(self) -> None:
        """The source's owner releases its copies."""
