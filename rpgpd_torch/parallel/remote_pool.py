"""Playing on workers, for a simulator that is too slow for one process, or that may end its process."""

import secrets
import uuid
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import cloudpickle
import numpy as np

from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.generators import GLOBAL_GENERATORS, reseed
from rpgpd_torch.envs.pool import Pool, Result
from rpgpd_torch.envs.rules import Rule
from rpgpd_torch.errors import InputError
from rpgpd_torch.parallel.engines import Engine, open_engine

# In a worker: the pool that it played last, so that its environments are made once.
_pools: dict[str, Pool] = {}


class RemotePool:
    """Shares each batch among the workers. An episode follows from its seed and draws, so a share that is lost
    with its worker is simply played again."""

    def __init__(self, pool: Pool, engine: str, workers: int, address: str | None) -> None:
        self.pool, self.spec, self.workers = pool, pool.spec, workers
        self.open_engine = partial(open_engine, engine, workers, address)
        self.engine: Engine | None = None
        self.has_warned = False
        self._pickle()

    def play(
        self, rule: Rule, seeds: np.ndarray, draws: np.ndarray, keep: bool = True, in_sequence: bool = False
    ) -> Episodes:
        if self.pool.source.local:
            return self._here().play(rule, seeds, draws, keep, in_sequence)
        portable = rule.on_cpu() if hasattr(rule, "on_cpu") else rule
        play = partial(Pool.play, rule=portable, keep=keep, in_sequence=in_sequence)
        shares = np.array_split(np.arange(len(seeds)), min(self.workers, len(seeds)))
        return Episodes.join(self._run([partial(play, seeds=seeds[each], draws=draws[each]) for each in shares]))

    def call(self, job: Callable[[Pool], Result]) -> Result:
        return job(self._here()) if self.pool.source.local else self._run([job])[0]

    def close(self) -> None:
        if self.engine is not None:
            self.engine.close()
            self.engine = None

    def _here(self) -> Pool:
        if not self.has_warned:
            self.has_warned = True
            self.close()
            warnings.warn("workers are not used, since their copies would repeat each other's episodes.", stacklevel=1)
        return self.pool

    def _pickle(self) -> None:
        self.name, self.width = uuid.uuid4().hex, self.pool.source.width
        try:
            self.pickled = cloudpickle.dumps(self.pool)
        except Exception as error:
            raise InputError(f"workers: the environment or a signal cannot be sent to them: {error}") from error

    def _run(self, jobs: Sequence[Callable[[Pool], Result]]) -> list[Result]:
        if self.pool.source.width != self.width:  # A check has found that fewer copies can play at once.
            self._pickle()
        if self.engine is None:
            self.pool.source.release()  # The workers may need the licence or the device that a copy here holds.
            self.engine = self.open_engine()
        results = {}
        for position, result in self.engine.run([partial(_on_worker, self.name, self.pickled, job) for job in jobs]):
            if isinstance(result, Exception):
                raise result
            results[position] = result
        return [results[position] for position in range(len(jobs))]


def _on_worker(name: str, pickled: bytes, job: Callable[[Pool], Result]) -> Result:
    if name not in _pools:
        while _pools:
            _pools.popitem()[1].source.close()
        _pools[name] = cloudpickle.loads(pickled)
        # A module that seeds these when it is imported would give every worker the same numbers.
        for generator in GLOBAL_GENERATORS.values():
            reseed(generator, secrets.randbits(32))
    return job(_pools[name])
