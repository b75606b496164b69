"""Playing on workers, for a simulator that is too slow for one process, or that may end its process."""

import hashlib
import secrets
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from types import FunctionType
from typing import Any

import cloudpickle
import numpy as np

from rpgpd_torch.checks.replays import is_number
from rpgpd_torch.envs import copies as deadlines
from rpgpd_torch.envs.actors import Actor, Controller, DeterministicRule, GivenUpError, Request, Rule, Status
from rpgpd_torch.envs.engines import ATTEMPTS, Engine, WorkerDiedError, open_engine
from rpgpd_torch.envs.reach import (
    ASSIGNMENTS,
    global_generators,
    instructions_of,
    is_own,
    reachable,
    reseed,
    variables_of,
)
from rpgpd_torch.envs.sampler import Pool, Result
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.errors import InputError

OTHER_GLOBALS = (
    "the workers' environment has another value of {} than this process has, since they import its module afresh. "
    "Pass it as an argument, or change it with set_attr"
)

# In a worker: the pool that it played last, so that its environments are made once.
_pools: dict[bytes, Pool] = {}


def settings_in_code(pool: Pool) -> dict[tuple[str, str], float]:
    """Return the numbers that the user's code reads and never assigns, by their function or class and their name."""
    roots = [pool.source.make, *(each.signal for each in pool.spec.signals.constraints)]
    code = [
        each for _, each in reachable(roots=roots) if isinstance(each, FunctionType | type) and is_own(each.__module__)
    ]
    instructions = [one for each in code if isinstance(each, FunctionType) for one in instructions_of(each)]
    names = {each.argval for each in instructions if each.opname in ("LOAD_GLOBAL", "LOAD_ATTR")}
    names -= {each.argval for each in instructions if each.opname in ASSIGNMENTS}
    return {
        (f"{owner.__module__}.{owner.__qualname__}", name): float(value)
        for owner in code
        for name, value in (variables_of(owner) if isinstance(owner, FunctionType) else vars(owner).items())
        if name.rpartition(".")[2] in names and is_number(value, int, float)
    }


def _on_cpu(rule: Rule) -> Rule:
    if isinstance(rule, DeterministicRule):
        return DeterministicRule(_on_cpu(rule.rule))
    return rule.on_cpu() if hasattr(rule, "on_cpu") else rule


class RemotePool:
    """Shares each batch among the workers. They get the environment as it is now, so they follow changes to it.

    An episode follows from its seed and draws, so a share that is lost with its worker is played again, in halves.
    That ends at the episode which is fatal, if there is one. Training's are not, if each `counts` in a running mean.
    """

    def __init__(self, pool: Pool, engine: str, workers: int, address: str | None, counts: bool = False) -> None:
        self.pool, self.source, self.spec, self.workers = pool, pool.source, pool.spec, workers
        self.open_engine = partial(open_engine, engine, workers, address)
        self.engine: Engine | None = None
        self.has_warned, self.name, self.counts = False, b"", counts
        self._pickle()

    def roll_out(
        self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None, request: Request
    ) -> tuple[Episodes, Status]:
        if self.source.local:
            return self._here().roll_out(rule, seeds, draws, request)
        if isinstance(rule, Controller):
            # Copies of it would repeat each other's random numbers, and hide its memory.
            return self.pool.roll_out(rule, seeds, draws, request)
        portable, here = _on_cpu(rule), settings_in_code(self.pool)

        def job(share: np.ndarray) -> Callable[[Pool], tuple[Episodes, Status]]:
            return partial(_roll_out, here, portable, seeds[share], None if draws is None else draws[share], request)

        def recovered(share: np.ndarray, result: Any) -> None:
            if sum(status.unexcused for _, status in results) > request.patience:
                return
            if not isinstance(result, WorkerDiedError):
                results.append(result)
            elif self.counts and request.keep:
                raise result
            elif len(halves := self._shares(share, 2)) > 1:
                for half in halves:
                    recovered(half, self._run([job(half)], attempts=1)[0])
            elif not isinstance(result := self._run([job(share)], ATTEMPTS - 1)[0], WorkerDiedError):
                results.append(result)
            else:
                results.append((Episodes.none(), status := Status(request, np.zeros(len(share), bool))))
                with suppress(GivenUpError):
                    seed = seeds[share[0]]
                    status.fail(np.arange(len(share)), seed, f"in the episode of reset(seed={seed})", result)

        results: list[tuple[Episodes, Status]] = []
        shares = self._shares(np.arange(len(seeds)), self.workers)
        for share, result in zip(shares, self._run(list(map(job, shares)), attempts=1), strict=True):
            recovered(share, result)
        return Episodes.join([played for played, _ in results]), Status.join([status for _, status in results])

    def call(self, job: Callable[[Pool], Result]) -> Result:
        result = job(self._here()) if self.source.local else self._run([job], ATTEMPTS)[0]
        if isinstance(result, WorkerDiedError):
            raise result
        return result

    def close(self) -> None:
        if self.engine is not None:
            self.engine.close()
            self.engine = None

    def _shares(self, positions: np.ndarray, count: int) -> list[np.ndarray]:
        """The episodes of one reset of a vector environment stay together."""
        firsts = np.arange(0, len(positions), self.source.copies)
        return np.split(positions, [each[0] for each in np.array_split(firsts, min(count, len(firsts)))[1:]])

    def _here(self) -> Pool:
        if not self.has_warned:
            self.has_warned = True
            self.close()
            warnings.warn("workers are not used, since their copies would repeat each other's episodes.", stacklevel=1)
        return self.pool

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
            self.engine = self.open_engine()
        tasks = [partial(_on_worker, self.name, self.pickled, self.source.changes, job) for job in jobs]
        results = {}
        for position, result in self.engine.run(tasks, attempts):
            if isinstance(result, Exception) and not isinstance(result, WorkerDiedError):
                raise result
            results[position] = result
        return [results[position] for position in range(len(jobs))]


def _on_worker(name: bytes, pickled: bytes, changes: dict[str, Any], job: Callable[[Pool], Result]) -> Result:
    deadlines.is_worker = True
    if name not in _pools:
        while _pools:
            _pools.popitem()[1].source.close()
        _pools[name] = cloudpickle.loads(pickled)
        # A module that seeds these when it is imported would give every worker the same numbers.
        for generator in global_generators().values():
            reseed(generator, secrets.randbits(32))
    source = _pools[name].source
    if cloudpickle.dumps(changes) != cloudpickle.dumps(source.changes):
        for path, value in changes.items():
            source.change(path, value)
    return job(_pools[name])


def _roll_out(
    expected: dict[Any, float], rule: Rule, seeds: np.ndarray, draws: np.ndarray | None, request: Request, pool: Pool
) -> tuple[Episodes, Status]:
    played, status = pool.roll_out(rule, seeds, draws, request)
    for path, value in settings_in_code(pool).items():
        if expected.get(path, value) != value:
            status.doubts.add(OTHER_GLOBALS.format(path[1]))
    return played, status
