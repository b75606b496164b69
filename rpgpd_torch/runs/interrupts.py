"""Putting off Ctrl-C and SIGTERM until the update in hand is finished and can be saved."""

import atexit
import faulthandler
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

USUAL_HANDLERS: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
# The seconds that an update gets after a SIGTERM, and those that the process then gets to end by itself.
GRACE = 10.0
LAST_GRACE = 4.0

# Where signals were reported before a watchdog took over.
_usual_wakeups: list[int] = []

# Compiled code that hangs may keep every thread of its process from running, so another process keeps the time. It
# reads the numbers of the signals that arrive, and ends when its input is closed.
WATCHDOG = """
import os, select, signal, sys
parent, waits = os.getppid(), map(float, sys.argv[1:])
signal.signal(signal.SIGTERM, signal.SIG_IGN)
while (numbers := os.read(0, 64)) and signal.SIGTERM not in numbers:
    pass
for wait, number in zip(waits, (signal.SIGTERM, signal.SIGKILL)) if numbers else ():
    select.select([], [], [], wait)
    if os.getppid() == parent:
        os.kill(parent, number)
"""


@contextmanager
def deferred_interrupts() -> Iterator[Callable[[], None]]:
    """Yield a function that raises for a signal that came earlier. A second signal raises at once.

    A signal that the program handles in its own way is left alone.
    """
    received: list[int] = []
    process = os.getpid()

    def raise_if_asked() -> None:
        if received:
            raise KeyboardInterrupt if received[0] == signal.SIGINT else SystemExit(128 + received[0])

    def note(number: int, frame: Any) -> None:
        if os.getpid() != process:  # A forked process has inherited this handler.
            signal.signal(number, USUAL_HANDLERS[number])
            signal.raise_signal(number)
        if received and number == signal.SIGTERM:  # What is stuck now may be stuck again when it is closed at exit.
            atexit.register(faulthandler.dump_traceback_later, LAST_GRACE, exit=True, file=2)
        raise_if_asked()
        received.append(number)
        if sys.stderr.isatty():
            print("\nStopping after this update. Interrupt again to stop at once.", file=sys.stderr)

    in_main = threading.current_thread() is threading.main_thread()
    taken = [number for number, usual in USUAL_HANDLERS.items() if in_main and signal.getsignal(number) == usual]
    for number in taken:
        signal.signal(number, note)
    try:
        # In a frozen application, the executable is not Python.
        can_watch = os.name == "posix" and sys.executable and not getattr(sys, "frozen", False)
        with _watched() if signal.SIGTERM in taken and can_watch else nullcontext():
            yield raise_if_asked
        raise_if_asked()
    finally:
        for number in taken:
            signal.signal(number, USUAL_HANDLERS[number])


@contextmanager
def _watched() -> Iterator[None]:
    """After a SIGTERM, have a second one sent when the grace is over, and then a SIGKILL."""
    command = [sys.executable, "-I", "-S", "-c", WATCHDOG, str(GRACE), str(LAST_GRACE)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, start_new_session=True
    ) as watchdog:
        assert watchdog.stdin is not None
        os.set_blocking(watchdog.stdin.fileno(), False)
        _usual_wakeups.append(signal.set_wakeup_fd(watchdog.stdin.fileno(), warn_on_full_buffer=False))
        try:
            yield
        finally:
            _stop_reporting()
            watchdog.kill()


def _stop_reporting() -> None:
    if _usual_wakeups:
        signal.set_wakeup_fd(_usual_wakeups.pop())


if os.name == "posix":
    # The signals of a forked simulator are not its parent's.
    os.register_at_fork(after_in_child=_stop_reporting)
