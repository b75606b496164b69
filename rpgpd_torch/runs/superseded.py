"""Setting aside the files that were made from a policy which training has since replaced."""

import warnings
from pathlib import Path

from rpgpd_torch.policy.export import is_export
from rpgpd_torch.runs.report import REPORT_FILE

ANIMATION_FILE, SUPERSEDED_FOLDER = "episode.gif", "superseded"


def set_aside_stale_files(directory: Path) -> None:
    """Move them to a numbered folder, so that no export or verdict stands beside a policy that it is not about."""
    stale = [path for path in sorted(directory.iterdir()) if path.name == ANIMATION_FILE or is_export(path)]
    report = directory / REPORT_FILE
    # A report without a verdict claims nothing, and is soon written again.
    has_verdict = report.is_file() and b"Verdict: not certified" not in report.read_bytes()
    if not (stale or has_verdict):
        return
    number = 1
    while (folder := directory / SUPERSEDED_FOLDER / str(number)).exists():
        number += 1
    folder.mkdir(parents=True)
    for path in [*stale, *[report] * has_verdict]:
        path.replace(folder / path.name)
    if names := ", ".join(path.name for path in stale):
        warnings.warn(f"training has changed the policy, so {names} moved to {folder}. Export it again.", stacklevel=1)
