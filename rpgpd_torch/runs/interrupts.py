"""Putting off Ctrl-C and SIGTERM until the update in hand is finished and can be saved."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

USUAL_HANDLERS: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


@contextmanager
def deferred_interrupts() -> Iterator[Callable[[], None]]:
    """Yield a function that raises for a signal that came earlier. A second signal raises at once.

    A signal that the program handles in its own way is left alone.
    """
    received: list[int] = []

    def raise_if_asked() -> None:
        if received:
            raise KeyboardInterrupt if received[0] == signal.SIGINT else SystemExit(128 + received[0])

    def note(number: int, frame: Any) -> None:
        raise_if_asked()
        received.append(number)
        if sys.stderr.isatty():
            print("\nStopping after this update. Interrupt again to stop at once.", file=sys.stderr)

    in_main = threading.current_thread() is threading.main_thread()
    taken = [number for number, usual in USUAL_HANDLERS.items() if in_main and signal.getsignal(number) == usual]
    for number in taken:
        signal.signal(number, note)
    try:
        yield raise_if_asked
        raise_if_asked()
    finally:
        for number in taken:
            signal.signal(number, USUAL_HANDLERS[number])
