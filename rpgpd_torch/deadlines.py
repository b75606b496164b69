"""A limit on how long one call of the user's simulator may take."""

import faulthandler
import signal
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

from rpgpd_torch.errors import InputError

# Compiled code does not return for a signal. A worker that is stuck this many seconds past the limit is ended.
WORKERS_GRACE = 2.0
is_worker = False


def limited(function: Callable[..., Any], seconds: float | None) -> Callable[..., Any]:
    """Return the function, made to raise `TimeoutError` after that many seconds."""
    return function if seconds is None else partial(_call, function, seconds)


def require_enforceable(seconds: float | None) -> None:
    if seconds is not None and not _has_alarm():
        raise InputError(
            "step_timeout cannot be enforced on Windows or outside the main thread, except on workers. Set workers=1."
        )


def _has_alarm() -> bool:
    return hasattr(signal, "SIGALRM") and threading.current_thread() is threading.main_thread()


def _call(function: Callable[..., Any], seconds: float, *arguments: Any, **options: Any) -> Any:
    def expire(number: int, frame: Any) -> None:
        raise TimeoutError(f"the environment did not answer within the step_timeout of {seconds:g} s.")

    if is_worker:
        faulthandler.dump_traceback_later(seconds + WORKERS_GRACE, exit=True, file=2)
    if has_alarm := _has_alarm():
        handler = signal.signal(signal.SIGALRM, expire)
        # It rings again, in case the simulator catches the error and goes on waiting.
        timer = signal.setitimer(signal.ITIMER_REAL, seconds, seconds)
    try:
        return function(*arguments, **options)
    finally:
        if has_alarm:
            signal.setitimer(signal.ITIMER_REAL, *timer)
            signal.signal(signal.SIGALRM, handler)
        if is_worker:
            faulthandler.cancel_dump_traceback_later()
