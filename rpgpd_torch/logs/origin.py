"""What a policy remembers of the logs that it was learnt from, so that its own lessons cannot certify it."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from rpgpd_torch.logs.logs import Logs

# Logs are known again by their first rows, so also once they have grown.
FIRST_ROWS = 1000
REUSED = (
    "it was learnt from these logs with held_out={held_out:g} and seed={seed}, so some of the episodes that judge it "
    "have also trained it. Read the logs with those values"
)


def origin_of(logs: Logs) -> dict[str, Any]:
    columns = logs.rewards, *logs.actions.values(), *logs.observations.values()
    first_rows = digest_of(each[:FIRST_ROWS] for each in columns)
    return {"first_rows": first_rows, "held_out": logs.arguments["held_out"], "seed": logs.arguments["seed"]}


def reuse_of(origin: dict[str, Any] | None, logs: Logs) -> list[str]:
    """Return a doubt if the held-out episodes include some that a policy of this `origin` was trained on."""
    now = origin_of(logs)
    if origin is None or origin["first_rows"] != now["first_rows"]:
        return []
    return [REUSED.format(**origin)] * (origin["seed"] != now["seed"] or origin["held_out"] < now["held_out"])


def digest_of(columns: Iterable[np.ndarray]) -> str:
    digest = hashlib.blake2b(digest_size=16)
    for each in columns:
        digest.update(repr(each.tolist()).encode() if each.dtype == object else each.astype("<f8").tobytes())
    return digest.hexdigest()
