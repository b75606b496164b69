"""Running tasks on worker processes, here or on a Ray cluster. A task whose worker dies is run again."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AbstractContextManager, suppress
from typing import Any
from unittest import mock

import cloudpickle
import loky
import psutil
import torch

from rpgpd_torch.config import references
from rpgpd_torch.errors import InputError, portable, require_extra

ATTEMPTS = 3


class WorkerDiedError(ChildProcessError):
    def __init__(self) -> None:
        super().__init__(
            f"a worker process died on each of {ATTEMPTS} attempts. It may have crashed, run out of memory, or hung "
            "for longer than a step_timeout."
        )


class Engine(ABC):
    """At most `workers` tasks run at once, each on one thread. Arguments and results travel by message."""

    def __init__(self, workers: int) -> None:
        self.workers = workers

    def run(self, tasks: Sequence[Callable[[], Any]], attempts: int = ATTEMPTS) -> Iterator[tuple[int, Any]]:
        """Yield each task's position and its result, or the exception that it raised, as they finish."""
        waiting, idle = deque((position, 1) for position in range(len(tasks))), deque(range(self.workers))
        running: dict[Future[bytes], tuple[int, int, int]] = {}
        while waiting or running:
            while waiting and idle:
                slot, (position, attempt) = idle.popleft(), waiting.popleft()
                running[self._submit(slot, cloudpickle.dumps(tasks[position]))] = slot, position, attempt
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                slot, position, attempt = running.pop(future)
                idle.append(slot)
                error = future.exception()
                if error is None:
                    yield position, cloudpickle.loads(future.result())
                elif not self._died(slot, error):
                    raise error
                elif attempt < attempts:
                    waiting.appendleft((position, attempt + 1))
                else:
                    yield position, WorkerDiedError()

    @abstractmethod
    def close(self) -> None:
        """Stop the workers."""

    @abstractmethod
    def _submit(self, slot: int, task: bytes) -> Future[bytes]: ...

    @abstractmethod
    def _died(self, slot: int, error: BaseException) -> bool:
        """Return whether `error` means that the worker is gone, and make way for a new one if so."""


class LocalEngine(Engine):
    """Each worker has an executor of its own, because a death breaks every task of the executor it is in."""

    def __init__(self, workers: int) -> None:
        super().__init__(workers)
        self.executors: dict[int, Any] = {}
        # loky restarts a worker that grows by 300 MB, and warns of a leak. A replay alone can take that much.
        growth = psutil.virtual_memory().total // (2 * workers)
        self.variables = {"OMP_NUM_THREADS": "1", "LOKY_MAX_MEMORY_LEAK_SIZE": str(growth)}

    def close(self) -> None:
        while self.executors:
            self.executors.popitem()[1].shutdown(kill_workers=True)

    def _submit(self, slot: int, task: bytes) -> Future[bytes]:
        for _ in range(ATTEMPTS):
            if slot not in self.executors:
                parent = os.getpid(), multiprocessing.get_start_method(allow_none=True)
                self.executors[slot] = loky.ProcessPoolExecutor(
                    1, env=self.variables, initializer=_begin_worker, initargs=parent
                )
            try:
                return self.executors[slot].submit(_perform, sys.path, task)
            except loky.BrokenProcessPool:
                del self.executors[slot]
        raise WorkerDiedError

    def _died(self, slot: int, error: BaseException) -> bool:
        return isinstance(error, loky.BrokenProcessPool) and bool(self.executors.pop(slot))


class RayEngine(Engine):
    """Starts a local instance unless given an address, or unless the program has already connected to Ray."""

    def __init__(self, workers: int, address: str | None) -> None:
        super().__init__(workers)
        os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
        self.ray = ray = require_extra("ray", "ray")
        self.owns_connection = not ray.is_initialized()
        if self.owns_connection:
            # Other machines lack the user's own modules, so those are sent along.
            modules = references.own_places(list(sys.modules))
            options: dict[str, Any] = {"runtime_env": {"py_modules": list(map(str, modules))}}
            if address is None:
                options = {"include_dashboard": False, "num_cpus": workers, "_node_ip_address": "127.0.0.1"}
            try:
                with without_ray_api_server():
                    ray.init(address or "local", logging_level="ERROR", log_to_driver=False, **options)
            except (ConnectionError, ValueError) as error:
                raise InputError(f"cannot connect to Ray at {address}: {error}") from error
        self.perform = ray.remote(num_cpus=1, max_retries=0)(_perform)

    def close(self) -> None:
        if self.owns_connection:
            self.ray.shutdown()

    def _submit(self, slot: int, task: bytes) -> Future[bytes]:
        return self.perform.remote(sys.path, task).future()

    def _died(self, slot: int, error: BaseException) -> bool:
        kinds = self.ray.exceptions
        return isinstance(
            error, kinds.WorkerCrashedError | kinds.NodeDiedError | kinds.OutOfMemoryError | kinds.ObjectLostError
        )


def without_ray_api_server() -> AbstractContextManager[object]:
    """Keep a new Ray head from starting its API server, which tasks do not need.

    With the dashboard and usage reporting both off, that process still asks the clouds' metadata addresses
    where it is running. Ray has no option against it.
    """
    return mock.patch("ray._private.services.start_api_server", return_value=("", None))


def open_engine(name: str, workers: int, address: str | None) -> Engine:
    return RayEngine(workers, address) if name == "ray" else LocalEngine(workers)


def _perform(paths: list[str], task: bytes) -> bytes:
    torch.set_num_threads(1)
    sys.path += [each for each in paths if each not in sys.path]
    try:
        result = cloudpickle.loads(task)()
    except Exception as error:
        result = portable(error)
    return cloudpickle.dumps(result)


def _begin_worker(parent: int, start_method: str | None) -> None:
    """A worker whose parent was killed would otherwise go on for ever. Ctrl-C is for the parent to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A simulator's own processes, such as an AsyncVectorEnv's, cannot share memory under loky's method.
    multiprocessing.set_start_method(start_method, force=True)

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            while psutil.Process(parent).status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
