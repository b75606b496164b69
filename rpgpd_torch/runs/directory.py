"""A run directory, its lock and its text files."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from rpgpd_torch.config.files import CONFIG_FILE, require_run
from rpgpd_torch.config.schema import SOURCES, Config
from rpgpd_torch.config.yaml_reader import yaml_text
from rpgpd_torch.errors import InputError
from rpgpd_torch.files import read_json, write_atomically
from rpgpd_torch.policy.file import stored_hash
from rpgpd_torch.runs.checkpoint import CHECKPOINT_FILE
from rpgpd_torch.runs.run import SUMMARY_VERSION

SUMMARY_FILE = "summary.json"
LOCK_FILE = ".lock"
# What a process leaves if it is killed before its config is on disk.
LEFTOVERS = LOCK_FILE, f".{CONFIG_FILE}.partial"


class RunDirectory:
    """Only the holder of the lock writes, and only if nobody else has written since it last looked.

    Attributes:
        claimed: Whether the directory holds this run's config.
    """

    def __init__(self, path: Path, *, existing: bool = False) -> None:
        self.path, self.claimed = path.absolute(), existing
        self._missing = [each for each in (self.path, *self.path.parents) if not each.exists()]
        self._lock = FileLock(self.path / LOCK_FILE, timeout=0)
        if existing:
            require_run(path)
        else:
            self._require_unused()
        self._seen = self._stamp()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold the lock. The system releases it when its process dies, however that happens."""
        outermost = not self._lock.is_locked
        if not self.claimed:
            self._require_unused()
        try:
            self._lock.acquire()
        except Timeout:
            raise InputError(f"another process is writing the run {self.path}. Wait for it, or stop it.") from None
        try:
            if not self.claimed:
                self._require_unused()
            if outermost and self._stamp() != self._seen:
                raise InputError(
                    f"another process has trained the run {self.path} since it was opened. Resume it again."
                )
            try:
                yield
            finally:
                self._seen = self._stamp()
        finally:
            self._lock.release()
            if outermost and not self.claimed:
                self._remove_if_unused()

    def write_config(self, config: Config) -> None:
        values = config.model_dump(mode="json", exclude=set(SOURCES) - {config.source_key})
        first = {key: values[key] for key in ("version", config.source_key, "horizon", "constraints")}
        write_atomically(self.path / CONFIG_FILE, yaml_text(first | values))
        self.claimed = True

    def give_up(self) -> None:
        """Take back the config of a run that failed on its first update, so that it does not block its retry."""
        (self.path / CONFIG_FILE).unlink()
        self.claimed = False

    def _remove_if_unused(self) -> None:
        if {each.name for each in self.path.iterdir()} <= {LOCK_FILE}:
            (self.path / LOCK_FILE).unlink(missing_ok=True)
            with suppress(OSError):
                for folder in self._missing:
                    folder.rmdir()

    def _stamp(self) -> tuple[int, int] | None:
        path = self.path / CHECKPOINT_FILE
        return (path.stat().st_mtime_ns, path.stat().st_ino) if path.exists() else None

    def _require_unused(self) -> None:
        nearest = next(each for each in (self.path, *self.path.parents) if each.exists())
        if not nearest.is_dir():
            raise InputError(f"the run directory {self.path} cannot be made: {nearest} is a file.")
        if nearest == self.path and any(each.name not in LEFTOVERS for each in self.path.iterdir()):
            raise InputError(
                f"the run directory {self.path} already exists, and is never overwritten. Choose another, or resume it."
            )


def unused_path(stem: Path) -> Path:
    """Return `stem`, or the first of `stem-2`, `stem-3`, ... that does not exist."""
    numbered = (stem.with_name(f"{stem.name}-{number}") for number in itertools.count(2))
    return next(path for path in itertools.chain([stem], numbered) if not path.exists())


def read_summary(directory: Path) -> dict[str, Any]:
    require_run(directory)
    summary = read_json(directory / SUMMARY_FILE, SUMMARY_VERSION, dict[str, Any], "Resuming the run writes it again.")
    if summary is None:
        raise InputError(f"the run {directory} has no {SUMMARY_FILE} yet. Resume it first.")
    subject = (summary.get("certificate") or {}).get("subject")
    # A certificate does not outlive its policy.
    return summary | {"certificate": None} if subject and subject["policy"] != stored_hash(directory) else summary
