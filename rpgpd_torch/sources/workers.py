"""Rolling out on workers, for a simulator that is too slow for one process, or that may end its process."""

import hashlib
import secrets
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from rpgpd_torch.config.schema import Settings
from rpgpd_torch.envs import copies, reach
from rpgpd_torch.envs.actors import Batch, Controller, DeterministicRule, Request, Rule
from rpgpd_torch.envs.engines import ATTEMPTS, Engine, WorkerDiedError, open_engine
from rpgpd_torch.envs.sampler import Pool, Result
from rpgpd_torch.errors import InputError

OTHER_GLOBALS = (
    "the workers' environment has another value of {} than this process has, since they import its module afresh. "
    "Pass it as an argument, or change it with set_attr"
)

# In a worker: the pool that it ran last, so that its environments are made once.
_pools: dict[bytes, Pool] = {}


class RemotePool(Pool):
    """Shares each batch among the workers. They get the `pool` as it is now, so they follow changes to it.

    An episode follows from its seed and draws, so a share that is lost with its worker is run again, in halves.
    That ends at the episode which is fatal, if there is one.
    """

    def __init__(self, pool: Pool, settings: Settings) -> None:
        super().__init__(pool.source, pool.spec)
        self.pool, self.settings = pool, settings
        self.engine: Engine | None = None
        self.has_warned, self.name = False, b""
        self._pickle()

    def roll_out(self, request: Request, take: Callable[[int], list[Any]] | None = None) -> Batch:
        # Copies of a controller would repeat each other's random numbers, and hide its memory.
        if self._stays_here() or isinstance(request.actor, Controller):
            return self.pool.roll_out(request, take)
        job, batches = partial(_roll_out, settings_in_code(self.pool)), list[Batch]()

        def share_out(whole: Request, count: int, attempts: int = 1) -> None:
            shares = whole.split(count, self.source.copies)
            for share, result in zip(shares, self._run([partial(job, each) for each in shares], attempts), strict=True):
                if sum(each.failed for each in batches) > request.patience:
                    return
                if isinstance(result, Batch):
                    batches.append(result)
                elif self.settings.overspend and request.keep:  # Training would spend twice.
                    raise result
                elif attempts == 1:
                    share_out(share, 2, 1 if len(share.seeds) > self.source.copies else ATTEMPTS - 1)
                else:
                    seed, size = share.seeds[0], len(share.seeds)
                    failure = share.failure(seed, size, f"in the episode of reset(seed={seed})", result)
                    batches.append(Batch(np.ones(size, bool), failures=[failure]))

        share_out(request._replace(actor=_on_cpu(request.actor)), self.settings.workers)
        return Batch.join(batches)

    def call(self, job: Callable[[Pool], Result]) -> Result:
        result = job(self.pool) if self._stays_here() else self._run([job], ATTEMPTS)[0]
        if isinstance(result, WorkerDiedError):
            raise result
        return result

    def release(self) -> None:
        self._stop_workers()
        super().release()

    def _stop_workers(self) -> None:
        if self.engine is not None:
            self.engine.close()
            self.engine = None

    def _stays_here(self) -> bool:
        if self.source.local and not self.has_warned:
            self.has_warned = True
            self._stop_workers()
            warnings.warn("workers are not used, since their copies would repeat each other's episodes.", stacklevel=1)
        return self.source.local

    def _pickle(self) -> None:
        source = self.source
        try:
            told = source.make, self.spec.signals.constraints, source.width, source.replaceable
            if (name := hashlib.sha256(cloudpickle.dumps(told)).digest()) != self.name:
                self.name, self.pickled = name, cloudpickle.dumps(self.pool)
        except Exception as error:
            raise InputError(f"workers: the environment or a signal cannot be sent to them: {error}") from error

    def _run(self, jobs: Sequence[Callable[[Pool], Any]], attempts: int) -> list[Any]:
        """Return each job's result, or a `WorkerDiedError`."""
        self._pickle()
        if self.engine is None:
            self.source.release()  # The workers may need the licence or the device that a copy here holds.
            self.engine = open_engine(self.settings.engine, self.settings.workers, self.settings.ray_address)
        tasks = [partial(_on_worker, self.name, self.pickled, self.source.changes, job) for job in jobs]
        results = {}
        for position, result in self.engine.run(tasks, attempts):
            if isinstance(result, Exception) and not isinstance(result, WorkerDiedError):
                raise result
            results[position] = result
        return [results[position] for position in range(len(jobs))]


def settings_in_code(pool: Pool) -> dict[tuple[str, str], float]:
    """Return the numbers that the user's code reads and never assigns, by their function or class and their name."""
    code = reach.own_code([pool.source.make, *(each.signal for each in pool.spec.signals.constraints)])
    read, assigned = reach.operands(code, ("LOAD_GLOBAL", "LOAD_ATTR")), reach.operands(code, reach.ASSIGNMENTS)
    names = set(read) - set(assigned)
    return {
        (f"{owner.__module__}.{owner.__qualname__}", name): float(value)
        for owner in code
        for name, value in reach.values_of(owner)
        if name.rpartition(".")[2] in names and reach.is_number(value, int, float)
    }


def _on_cpu(rule: Rule) -> Rule:
    if isinstance(rule, DeterministicRule):
        return DeterministicRule(_on_cpu(rule.rule))
    return rule.on_cpu() if hasattr(rule, "on_cpu") else rule


def _on_worker(name: bytes, pickled: bytes, changes: dict[str, Any], job: Callable[[Pool], Result]) -> Result:
    copies.is_worker = True
    if name not in _pools:
        while _pools:
            _pools.popitem()[1].source.close()
        _pools[name] = cloudpickle.loads(pickled)
        # A module that seeds these when it is imported would give every worker the same numbers.
        for generator in reach.global_generators().values():
            reach.reseed(generator, secrets.randbits(32))
    source = _pools[name].source
    if cloudpickle.dumps(changes) != cloudpickle.dumps(source.changes):
        for path, value in changes.items():
            source.change(path, value)
    return job(_pools[name])


def _roll_out(expected: dict[Any, float], request: Request, pool: Pool) -> Batch:
    batch = pool.roll_out(request)
    for path, value in settings_in_code(pool).items():
        if expected.get(path, value) != value:
            batch.doubts.add(OTHER_GLOBALS.format(path[1]))
    return batch
