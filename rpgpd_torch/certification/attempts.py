"""The count of certificates. It shows how many were tried, and gives each of a run's new episodes."""

import json
from pathlib import Path

from filelock import FileLock

from rpgpd_torch.errors import require_version
from rpgpd_torch.files import DamagedFileError, write_atomically

ATTEMPTS_FILE, ATTEMPTS_VERSION = "certificates.json", 1


def count_attempt(directory: Path, known: int, more: int = 1) -> int:
    """Record `more` certificates before they are tried, and return the number of the last.

    Args:
        known: How many there have been at least, for a run that has no count yet.
    """
    # Not the run's own lock, since a run may be evaluated while it trains.
    with FileLock(directory / ".certificates.lock"):
        attempt = max(tried(directory), known) + more
        write_atomically(directory / ATTEMPTS_FILE, json.dumps({"version": ATTEMPTS_VERSION, "tried": attempt}) + "\n")
    return attempt


def tried(directory: Path) -> int:
    if not (path := directory / ATTEMPTS_FILE).exists():
        return 0
    try:
        values = json.loads(path.read_bytes())
        version, count = values["version"], int(values["tried"])
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedFileError(path, f"{error}. Remove it to count again from the last certificate.") from error
    require_version(path, version, ATTEMPTS_VERSION)
    return count
