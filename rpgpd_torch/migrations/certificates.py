"""The migration of a stored certificate. Any other field that an earlier format lacks has its default."""

from typing import Any

NEVER_CHECKED = "this certificate has format 1, which had no checks of the environment. Evaluate the run again"


def migrated_certificate(values: dict[str, Any]) -> dict[str, Any]:
    return {"doubts": [NEVER_CHECKED], "notes": []} | values
