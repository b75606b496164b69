"""A benchmark's raw results: a file of JSON lines, one for each run."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from rpgpd_torch.certification.certificate import Certificate

FOLDER = Path(__file__).parents[1] / "docs" / "results"
DIGITS = 6

Record = dict[str, Any]
Results = Annotated[Path, typer.Option(help="The file of raw results. A run replaces its own earlier line.")]
Resume = Annotated[bool, typer.Option(help="Skip the runs that the file already has.")]


def read(path: Path) -> list[Record]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def matches(record: Record, key: Record) -> bool:
    return all(record.get(name) == value for name, value in key.items())


def select(records: list[Record], **key: Any) -> list[Record]:
    return [each for each in records if matches(each, key)]


def keep(path: Path, key: Record, figures: Record) -> None:
    """Print the run that `key` names, and store it in place of an earlier one. A file has one writer at a time."""
    record = key | rounded(figures)
    print(json.dumps(record), flush=True)
    others = [each for each in read(path) if not matches(each, key)]
    lines = [json.dumps(each) + "\n" for each in [*others, record]]
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".draft")
    draft.write_text("".join(lines))
    draft.replace(path)


def rounded(value: Any) -> Any:
    """Return `value` with every float in it cut to `DIGITS` significant digits."""
    if isinstance(value, dict):
        return {name: rounded(each) for name, each in value.items()}
    if isinstance(value, list):
        return [rounded(each) for each in value]
    return float(f"{value:.{DIGITS}g}") if isinstance(value, float) else value


def training_spent(certificate: Certificate) -> dict[str, float]:
    """Return a mean training episode's total, as a multiple of each `at_most` budget."""
    capped = [each for each in certificate.constraints if each.side == "at_most"]
    return {each.name: round((each.training_mean or 0) / each.budget, 3) for each in capped}
