"""Setting aside the files that were made from a policy which training has since replaced."""

import warnings
from pathlib import Path

from rpgpd_torch.policy.export import is_export

ANIMATION_FILE, SUPERSEDED_FOLDER = "episode.gif", "superseded"


def set_aside_stale_files(directory: Path) -> None:
    """Move them to a numbered folder, so that none stands beside a certificate that is not about it."""
    stale = [path for path in sorted(directory.iterdir()) if path.name == ANIMATION_FILE or is_export(path)]
    if not stale:
        return
    number = 1
    while (folder := directory / SUPERSEDED_FOLDER / str(number)).exists():
        number += 1
    folder.mkdir(parents=True)
    for path in stale:
        path.replace(folder / path.name)
    names = ", ".join(path.name for path in stale)
    warnings.warn(f"training has changed the policy, so {names} moved to {folder}. Export it again.", stacklevel=1)
