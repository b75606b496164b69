"""The count of certificates. It shows how many were tried, and gives each of a run's new episodes."""

from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from rpgpd_torch.files import read_json, write_json

ATTEMPTS_FILE, ATTEMPTS_VERSION = "certificates.json", 1


@dataclass
class _Count:
    tried: int


def count_attempt(directory: Path, known: int, more: int = 1) -> int:
    """Record `more` certificates before they are tried, and return the number of the last.

    Args:
        known: How many there have been at least, for a run that has no count yet.
    """
    # Not the run's own lock, since a run may be evaluated while it trains.
    with FileLock(directory / ".certificates.lock"):
        attempt = max(tried(directory), known) + more
        write_json(directory / ATTEMPTS_FILE, ATTEMPTS_VERSION, _Count(attempt))
    return attempt


def tried(directory: Path) -> int:
    advice = "Remove it to count again from the last certificate."
    count = read_json(directory / ATTEMPTS_FILE, ATTEMPTS_VERSION, _Count, advice)
    return count.tried if count else 0
