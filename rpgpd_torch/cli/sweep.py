"""From `key=value,value` arguments to the list of runs."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rpgpd_torch.config.files import load_config
from rpgpd_torch.config.schema import Config
from rpgpd_torch.config.yaml_reader import parse_yaml
from rpgpd_torch.errors import InputError

MOST_RUNS = 10_000
# Keys that say where a run happens, not what it is.
PLACE = {"import_paths", "checkpoint_seconds", "workers", "engine", "ray_address"}


@dataclass(frozen=True)
class Job:
    """One run. `cell` holds the values of the swept keys other than the seed.

    Attributes:
        after: In a chain, the name of the run that this one starts from.
    """

    cell: dict[str, Any]
    config: Config
    after: str | None = None

    @property
    def name(self) -> str:
        """Ends in a digest of the config, so that a run made with other settings is never taken for this one."""
        words = [f"{key.rpartition('.')[2]}={value}" for key, value in self.cell.items()]
        label = re.sub(r"[^\w.=-]+", "_", "_".join(words))[:80]
        values = self.config.model_dump_json(exclude=PLACE, exclude_defaults=True) + (self.after or "")
        return f"{label}_seed={self.config.seed}_{hashlib.sha256(values.encode()).hexdigest()[:8]}".lstrip("_")


def plan(source: str, arguments: Sequence[str], seeds: int | None) -> list[Job]:
    """Return every combination of the values, each checked before any is run."""
    axes: dict[str, list[Any]] = {}
    for argument in arguments:
        key, values = _axis(argument)
        if key in axes:
            raise InputError(f"{key} is given twice. Put its values in one argument, as {key}=a,b.")
        axes[key] = values
    if seeds is not None:
        first, *others = axes.get("seed", [load_config(source).seed])
        if seeds < 1 or others or not isinstance(first, int):
            raise InputError("--seeds counts up from one seed, and must be at least 1. Or list them, as seed=0,1,2.")
        axes.pop("seed", None)
        axes["seed"] = list(range(first, first + min(seeds, MOST_RUNS + 1)))
    if math.prod(map(len, axes.values())) > MOST_RUNS:
        raise InputError(f"this sweep has more runs than the limit of {MOST_RUNS:,}.")
    jobs = []
    for combination in itertools.product(*axes.values()):
        chosen = dict(zip(axes, combination, strict=True))
        config = load_config(source, [f"{key}={json.dumps(value)}" for key, value in chosen.items()])
        if config.env is None:
            key = config.source_key
            raise InputError(f"a sweep would choose among certificates of the same held-out data. Train on {key} once.")
        if not config.given():
            raise InputError("say how much to train: give one of steps, episodes and updates.")
        jobs.append(Job({key: value for key, value in chosen.items() if key != "seed" and len(axes[key]) > 1}, config))
    return list({job.name: job for job in jobs}.values())


def _axis(argument: str) -> tuple[str, list[Any]]:
    key, equals, text = argument.partition("=")
    if not (key and equals and text):
        raise InputError(f"the argument '{argument}' should look like key=value or key=value,value.")
    if re.search(r"\d,0\d", text):
        raise InputError(
            f"'{argument}': commas separate values here. Write decimals with a point and thousands with _."
        )
    return key, parse_yaml(f"[{text}]", f"the argument '{argument}'")


def budget_keys(job: Job) -> list[str]:
    return [key for key in job.cell if re.fullmatch(r"constraints\..*\.(at_most|at_least|probability)", key)]


def chained(jobs: Sequence[Job], share: float) -> list[Job]:
    """Start each run from the one with the budget's previous value, and give it that `share` of the amount."""
    budgets = budget_keys(jobs[0])
    if len(budgets) != 1:
        raise InputError(
            f"--chain needs one budget with several values, as in constraints.NAME.at_most=3,2; found {len(budgets)}."
        )
    if not 0 < share <= 1:
        raise InputError(f"--chain-share must be above 0 and at most 1, found {share:g}.")
    linked: list[Job] = []
    latest: dict[str, Job] = {}
    for job in jobs:
        chain = json.dumps([job.config.seed, job.cell | {budgets[0]: None}])
        if chain in latest:
            amount = {unit: math.ceil(share * size) for unit, size in job.config.given().items()}
            job = Job(job.cell, job.config.model_copy(update=amount), latest[chain].name)
        latest[chain] = job
        linked.append(job)
    return linked
