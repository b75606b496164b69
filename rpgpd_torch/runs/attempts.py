"""The count of a run's certificates. It gives each one new episodes, and shows how many were tried."""

import json
from pathlib import Path

from filelock import FileLock

from rpgpd_torch.errors import require_version
from rpgpd_torch.files import DamagedFileError, write_atomically

ATTEMPTS_FILE, ATTEMPTS_VERSION = "certificates.json", 1


def count_attempt(directory: Path, known: int) -> int:
    """Record one more certificate before it is tried, and return its number.

    Args:
        known: How many there have been at least, for a run that has no count yet.
    """
    path = directory / ATTEMPTS_FILE
    # Not the run's own lock, since a run may be evaluated while it trains.
    with FileLock(directory / ".certificates.lock"):
        attempt = max(_tried(path), known) + 1
        write_atomically(path, json.dumps({"version": ATTEMPTS_VERSION, "tried": attempt}) + "\n")
    return attempt


def _tried(path: Path) -> int:
    if not path.exists():
        return 0
    try:
        values = json.loads(path.read_bytes())
        version, tried = values["version"], int(values["tried"])
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedFileError(path, f"{error}. Remove it to count again from the last certificate.") from error
    require_version(path, version, ATTEMPTS_VERSION)
    return tried
