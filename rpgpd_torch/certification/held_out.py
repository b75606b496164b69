"""What certificates from logs and from a data set have in common: they judge the part that was held out."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from rpgpd_torch.certification import assumptions
from rpgpd_torch.certification.attempts import count_attempt
from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.certification.trial import Evidence, Trial
from rpgpd_torch.certification.weighted import Samples
from rpgpd_torch.data.choices import Choices
from rpgpd_torch.data.logs import SplitTable
from rpgpd_torch.data.split import Eligible, digest_of
from rpgpd_torch.envs.actors import Controller
from rpgpd_torch.envs.reach import reseeded
from rpgpd_torch.policy.controllers import Interface, own_controller

UNITS = "the {0} of one '{1}' count as one sample. There are {2:,}, and it assumes that none has over {3:,} {0}"


class HeldOut:
    """The `part` of a table that may certify a controller. It gathers what the certificate must say of them.

    Attributes:
        key, noun: What the table is called, and its episodes.
        gain_doubts: What voids the bounds of the gain, and not those of the budgets.
    """

    key: ClassVar[str]
    noun: ClassVar[str]
    assumed: ClassVar[str]

    def __init__(self, table: SplitTable, eligible: Eligible, trial: Trial) -> None:
        self.table, self.part, self.trial, self.confidence = table, eligible.part, trial, trial.request.confidence
        self.doubts, self.notes, self.gain_doubts = list(eligible.doubts), list(eligible.notes), list[str]()
        self.samples = Samples(self.part.samples, int(np.bincount(table.episodes.samples).max()))

    @contextmanager
    def asking(
        self, given: Any, role: str, choices: Choices, spent: list[str], doubts: list[str]
    ) -> Iterator[Controller]:
        """Open a user's own controller, and afterwards add to the `doubts` what its answers have raised."""
        controller = own_controller(given, role, Interface(choices, spent, lambda mask: None, None))
        with reseeded(() if self.trial.seed is None else controller.generators, self.trial.seed or 0):
            yield controller
        doubts += filter(None, [controller.doubt()])
        self.notes += [each for each in controller.notes if each not in self.notes]

    def test_residuals(self, name: str, residuals: np.ndarray, used: Sequence[str] = ()) -> None:
        """Test that a constraint's totals are independent and steady. Its groups come together, for fewer alarms."""
        self.doubts += assumptions.dependence(self.table, self.part, residuals, f"'{name}'", used)
        self.notes += assumptions.trend(self.table, self.part, residuals, f"'{name}'")

    def test_baseline(self, eligible: Eligible) -> None:
        if eligible.doubts or not np.isin(self.part.rows, eligible.part.rows).all():
            self.gain_doubts.append(f"the baseline was trained on some of these {self.noun}")

    def with_remarks(self, certificate: Certificate) -> Evidence:
        """Add the doubts and the notes, and count this use of the held-out part."""
        notes = self.notes + ([] if self.doubts else self.gain_doubts)
        if unit := self.table.names.unit:
            notes.append(UNITS.format(self.noun, unit, self.samples.positions.max() + 1, self.samples.largest))
        notes += [self.assumed, *_count_use(self.table, self.trial.attempt)]
        certificate = replace(certificate, doubts=tuple(self.doubts), notes=tuple(notes))
        return Evidence(certificate, {self.key: self.table.table.name}, bool(self.gain_doubts), self.table.uses)


def _count_use(table: SplitTable, attempt: int) -> list[str]:
    """The uses of a file are counted in the user's state directory, so that another process goes on from there."""
    table.uses = max(table.uses + 1, attempt)
    if table.arguments["source"] is None:
        return []
    home = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"))
    name = digest_of([np.array([table.arguments["source"]], object), np.sort(table.held_out.units)])
    try:
        (folder := home / "rpgpd" / name).mkdir(parents=True, exist_ok=True)
        table.uses = count_attempt(folder, table.uses - 1)
    except OSError as error:
        return [f"earlier processes' certificates from this file are not counted: {error}"]
    return []
