"""What a run's source and signals do, recorded so that a resume can tell whether they have changed."""

import ast
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any, Protocol, Self

import numpy as np
import torch

from rpgpd_torch.checks.replays import MOST_STAGES
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.lowering import Groups, Lowering
from rpgpd_torch.envs.reach import ASSIGNMENTS, is_number, is_own, operands, reachable, values_of
from rpgpd_torch.envs.signals import keeps_state
from rpgpd_torch.envs.wrappers import Horizon, all_layers, horizon_of
from rpgpd_torch.files import read_json, write_json
from rpgpd_torch.finite import evaluation
from rpgpd_torch.finite.model import Model
from rpgpd_torch.sources.checked_env import CheckedEnv

FINGERPRINT_FILE = "environment.json"
FINGERPRINT_VERSION = 3
# Another machine rounds differently.
TOLERANCE = 1e-4
CONSTANTS = "LOAD_CONST", "RETURN_CONST", "LOAD_SMALL_INT"


class Adjustable(Protocol):
    """What `set_attr` has set in a source, what that had been, and the groups that it knows."""

    lowering: Lowering
    originals: dict[str, Any]

    @property
    def changes(self) -> dict[str, Any]: ...


@dataclass(frozen=True)
class Fingerprint:
    """A few episodes miss a change to something rare, so the numbers in the user's code are recorded too.

    Attributes:
        episodes: For each of the probe's scripts: its steps, the sum of its observations, and each signal's total.
            None if they vary.
        exact: Each signal's exact total under a fixed policy, if the model is known.
        environment: The fractional numbers in the environment's code, by function or class.
        signals: The numbers in each signal's code, by constraint.
        origin: The first states of the generators that ignore the seed, in every part of the run, parted by spaces.
        stages: The most steps of those episodes.
        horizon: The fields of the run's `Horizon`. None in format 1.
        probed_with, attributes: What `set_attr` had to set for those episodes, and what it has set by now, as literals.
        logs: A digest of fixed data, with its signals.
        groups, seen_groups: Those of the run's `Lowering`. Empty before format 3.
    """

    episodes: list[list[float]] | None
    exact: list[float] | None
    environment: dict[str, list[float]]
    signals: dict[str, list[float]]
    origin: dict[str, str]
    stages: int = MOST_STAGES
    horizon: list[Any] | None = None
    probed_with: dict[str, str] = field(default_factory=dict)
    attributes: dict[str, str] = field(default_factory=dict)
    logs: str | None = None
    groups: Groups = field(default_factory=dict)
    seen_groups: Groups = field(default_factory=dict)

    @classmethod
    def of_simulator(
        cls, env: CheckedEnv | None, model: Model | None, constraints: Sequence[Constraint], time: Horizon
    ) -> Self:
        signals = {each.name: _signal_numbers(each.signal) for each in constraints if callable(each.signal)}
        exact = None
        if model is not None:
            logits = np.random.default_rng(0).random((1, model.actions, model.states))
            exact = evaluation.totals(model, model.by_stage(torch.from_numpy(logits).softmax(1))).tolist()
        if env is None:
            return cls(None, exact, {}, signals, {}, horizon=list(time))
        audit, findings, origin = env.audit, env.audit.findings, {}
        for path in findings.origin:
            states = " ".join(each[path] for each in (*audit.earlier, findings.origin) if path in each)
            origin[path] = " ".join(dict.fromkeys(states.split(" ")))
        episodes = [
            [len(each.actions), float(each.observations.sum(dtype=float)), *each.signals.sum(0).tolist()]
            for each in findings.reference or ()
        ]
        environment = _numbers([env.pool.source.make, *dict.fromkeys(map(type, all_layers(env.sample)))], float)
        probed_with = as_literals(audit.probed_with or {})
        return cls(episodes or None, exact, environment, signals, origin, findings.stages, list(time), probed_with)

    def with_attributes(self, source: Adjustable) -> Self:
        """Return the fingerprint with what `set_attr` has changed since it was taken, and with the groups."""
        probed_with = as_literals(source.originals) | self.probed_with
        attributes, groups, seen = as_literals(source.changes), dict(source.lowering.groups), dict(source.lowering.seen)
        return replace(self, probed_with=probed_with, attributes=attributes, groups=groups, seen_groups=seen)

    @classmethod
    def read(cls, directory: Path) -> Self | None:
        """Return None for a run of format 1, or one that stopped before its first checkpoint."""
        advice = "Remove it to go on without this check."
        return read_json(directory / FINGERPRINT_FILE, FINGERPRINT_VERSION, cls, advice)

    def write(self, directory: Path) -> None:
        write_json(directory / FINGERPRINT_FILE, FINGERPRINT_VERSION, self)

    def of_signals(self, columns: list[int]) -> "Fingerprint":
        """Return the fingerprint with these signals alone, in this order."""
        episodes = self.episodes and [[*each[:2], *(each[2 + at] for at in columns)] for each in self.episodes]
        return replace(self, episodes=episodes, exact=self.exact and [self.exact[at] for at in columns])

    def can_compare(self, now: "Fingerprint") -> bool:
        return bool((self.episodes and now.episodes) or (self.exact and now.exact))

    def differences(self, now: "Fingerprint", names: list[str]) -> Iterator[str]:
        """Describe what is otherwise `now`. `names` are the constraints'."""
        signals = ["reward", *(f"signal '{name}'" for name in names)]
        if self.episodes and now.episodes:
            for part in _unequal(self.episodes, now.episodes, ["lengths", "observations", *signals]):
                yield f"the same seeds and actions give episodes that differ in their {part}"
        if self.exact and now.exact:
            for part in _unequal([self.exact], [now.exact], signals):
                yield f"the known model gives another total of the {part}"
        for kind, before, after in (("", self.environment, now.environment), ("signal ", self.signals, now.signals)):
            for name in sorted(before.keys() & after.keys()):
                if changed := sorted({*before[name]} ^ {*after[name]}):
                    yield f"the numbers in the code of {kind}'{name}' differ by {changed[:4]}"


def recorded_horizon(steps: int | None, recorded: Fingerprint | None, env: Any) -> Horizon:
    """Return a stored run's horizon. Its config holds the number alone, as if it had been given."""
    found = horizon_of(env, steps, stored=True)
    if recorded is None or recorded.horizon is None or recorded.horizon[0] != found.steps:
        return found
    return found._replace(source=recorded.horizon[1])


def as_literals(values: dict[str, Any]) -> dict[str, str]:
    """Return those that can be read back from their text, as numbers, strings and containers of them can."""
    literals = {}
    for path, value in values.items():
        with suppress(ValueError, SyntaxError):
            text = repr(value.item() if isinstance(value, np.generic) else value)
            ast.literal_eval(text)
            literals[path] = text
    return literals


def from_literals(literals: dict[str, str]) -> dict[str, Any]:
    return {path: ast.literal_eval(text) for path, text in literals.items()}


def _unequal(before: list[list[float]], now: list[list[float]], columns: list[str]) -> list[str]:
    if np.shape(before) != np.shape(now):
        return ["number"]
    close: Any = np.isclose(before, now, rtol=TOLERANCE, atol=TOLERANCE * np.abs(before).max(0)).all(0)
    return [name for name, same in zip(columns, close, strict=True) if not same]


def _signal_numbers(signal: object) -> list[float]:
    numbers = {number for each in _numbers([signal], int, float).values() for number in each}
    if not keeps_state(signal):
        numbers |= {each for each in getattr(signal, "__dict__", {}).values() if is_number(each, int, float)}
    return sorted(numbers)


def _numbers(roots: list[object], *kinds: type) -> dict[str, list[float]]:
    """Return the numbers that the user's functions and classes hold or refer to, by their names."""
    code = [each for _, each in reachable(roots=roots) if isinstance(each, partial | FunctionType | type)]
    state = set(operands(code, ASSIGNMENTS))  # What the code assigns to is not a setting.
    found: dict[str, set[float]] = {}
    for each in code:
        if isinstance(each, partial):
            name, values = "partial", [*each.args, *each.keywords.values()]
        elif is_own(each.__module__):
            name, values = each.__qualname__.rpartition("<locals>.")[2], operands([each], CONSTANTS)
            values += [value for key, value in values_of(each) if key not in state and not key.startswith("__")]
        else:
            continue
        found.setdefault(name, set()).update(float(value) for value in values if is_number(value, *kinds))
    return {name: sorted(numbers) for name, numbers in found.items()}
