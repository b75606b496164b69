"""How much memory there is, and how much this process holds."""

from contextlib import suppress
from pathlib import Path

import psutil

# Where Linux states a container's limit, in each version of its control groups.
LIMIT_FILES = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def total_memory() -> int:
    """Return the machine's bytes, or its container's if those are fewer."""
    limits = [psutil.virtual_memory().total]
    for path in LIMIT_FILES:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_bytes()))
    return min(limits)


def resident_memory() -> int:
    """Return the bytes that this process holds, with the processes that it has started."""
    own, held = psutil.Process(), 0
    for process in (own, *own.children(recursive=True)):
        with suppress(psutil.Error):
            held += process.memory_info().rss
    return held
