"""Collection on workers, for a simulator that is too slow for one process."""

import uuid
import warnings
from functools import partial

import cloudpickle
import numpy as np

from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.pool import Pool, Rule
from rpgpd_torch.errors import InputError
from rpgpd_torch.parallel.engines import Engine, open_engine

# In a worker: the pool that it played last, so that its environments are made once.
_pools: dict[str, Pool] = {}


class RemotePool:
    """Shares each batch among the workers. An episode follows from its seed and draws, so a share that is lost
    with its worker is simply played again."""

    def __init__(self, pool: Pool, engine: str, workers: int, address: str | None) -> None:
        self.pool, self.horizon, self.options = pool, pool.horizon, (engine, workers, address)
        self.engine: Engine | None = None
        self.has_warned = False
        self._pickle()

    def _pickle(self) -> None:
        self.name, self.width = uuid.uuid4().hex, self.pool.source.width
        try:
            self.pickled = cloudpickle.dumps(self.pool)
        except Exception as error:
            raise InputError(f"workers: the environment or a signal cannot be sent to them: {error}") from error

    def play(self, rule: Rule, seeds: np.ndarray, draws: np.ndarray, keep: bool = True) -> Episodes:
        source = self.pool.source
        if source.local:
            if not self.has_warned:
                self.has_warned = True
                warnings.warn(
                    "workers are not used, since their copies would repeat each other's episodes.", stacklevel=1
                )
            return self.pool.play(rule, seeds, draws, keep)
        if source.width != self.width:  # A check has found that fewer copies can play at once.
            self._pickle()
        if self.engine is None:
            source.release()  # The workers may need the licence or the device that a copy here holds.
            self.engine = open_engine(*self.options)
        portable = rule.on_cpu() if hasattr(rule, "on_cpu") else rule
        shares = np.array_split(np.arange(len(seeds)), min(self.engine.workers, len(seeds)))
        tasks = [partial(_play, self.name, self.pickled, portable, seeds[each], draws[each], keep) for each in shares]
        parts = {}
        for position, result in self.engine.run(tasks):
            if isinstance(result, Exception):
                raise result
            parts[position] = result
        return Episodes.join([parts[position] for position in range(len(tasks))])

    def close(self) -> None:
        if self.engine is not None:
            self.engine.close()
            self.engine = None


def _play(name: str, pickled: bytes, rule: Rule, seeds: np.ndarray, draws: np.ndarray, keep: bool) -> Episodes:
    if name not in _pools:
        while _pools:
            _pools.popitem()[1].source.close()
        _pools[name] = cloudpickle.loads(pickled)
    return _pools[name].play(rule, seeds, draws, keep)
