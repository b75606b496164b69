"""A run directory and the files in it."""

import itertools
import json
from pathlib import Path
from typing import Any

import yaml

from rpgpd_torch.config import Config
from rpgpd_torch.errors import InputError, require_version
from rpgpd_torch.runs.files import write_atomically

CONFIG_FILE, SUMMARY_FILE, SUMMARY_VERSION = "config.yaml", "summary.json", 1


class RunDirectory:
    """A new run's directory. Nothing is created until there is something to keep, so a run that fails on its
    first step does not block its own retry."""

    def __init__(self, path: Path) -> None:
        self.path, self.claimed = path.absolute(), False
        nearest = next(each for each in (self.path, *self.path.parents) if each.exists())
        if not nearest.is_dir():
            raise InputError(f"the run directory {path} cannot be made: {nearest} is a file.")
        if nearest == self.path and any(path.iterdir()):
            raise self._taken()

    def write_config(self, config: Config) -> None:
        if not self.claimed:
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                (self.path / CONFIG_FILE).touch(exist_ok=False)
            except FileExistsError:
                raise self._taken() from None
            self.claimed = True
        values = config.model_dump(mode="json")
        first = {key: values[key] for key in ("version", "env", "horizon", "constraints")}
        write_atomically(
            self.path / CONFIG_FILE, yaml.safe_dump({**first, **values}, sort_keys=False, allow_unicode=True)
        )

    def write_summary(self, summary: dict[str, Any]) -> None:
        write_atomically(self.path / SUMMARY_FILE, json.dumps(summary, indent=2) + "\n")

    def _taken(self) -> InputError:
        return InputError(f"the run directory {self.path} already exists, and is never overwritten. Choose another.")


def unused_path(stem: Path) -> Path:
    """Return `stem`, or the first of `stem-2`, `stem-3`, ... that does not exist."""
    numbered = (stem.with_name(f"{stem.name}-{number}") for number in itertools.count(2))
    return next(path for path in itertools.chain([stem], numbered) if not path.exists())


def read_summary(directory: Path) -> dict[str, Any]:
    path = directory / SUMMARY_FILE
    try:
        summary = json.loads(path.read_bytes())
        version = summary["version"]
    except FileNotFoundError:
        raise InputError(f"{directory} is not a run directory: it has no {SUMMARY_FILE}.") from None
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error}") from error
    require_version(path, version, SUMMARY_VERSION)
    return summary
