"""Scoring a batch of completions with the user's reward and signals."""

import hashlib
import json
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rpgpd_torch.constraints import Constraint
from rpgpd_torch.errors import InputError, suggest

# What TRL passes to a reward function beside the data set's own columns.
NOT_COLUMNS = "prompts", "completions", "completion_ids", "trainer_state", "log_extra", "log_metric"


class Score(NamedTuple):
    """One completion's numbers.

    Attributes:
        prompt: Its prompt's `digest`.
        totals, pers, groups: For each constraint, its signal, its `per` or else 1, and its value of `by` or else None.
    """

    prompt: str
    last_token: int | None
    reward: float
    totals: tuple[float, ...]
    pers: tuple[float, ...]
    groups: tuple[str | None, ...]


class Spend(NamedTuple):
    """What the completions at `rows` have spent of one budget: that of a `group`, if the constraint has `by`."""

    constraint: Constraint
    group: str | None
    rows: np.ndarray
    totals: np.ndarray
    pers: np.ndarray

    @property
    def values(self) -> np.ndarray:
        """What the budget is on the mean of: the totals or, with a `probability`, whether each is beyond the bound."""
        return self.totals if self.constraint.probability is None else self.constraint.beyond(self.totals).astype(float)

    @property
    def excess(self) -> np.ndarray:
        """Its mean is at most 0 exactly if the budget is kept."""
        judged = self.constraint.on_the_mean()
        return judged.sign * (judged.budget * self.pers - self.values)


def digest(prompt: str | list[dict[str, Any]]) -> str:
    """Return a short name for a prompt. A data set pads messages with None for the keys that other messages have."""
    if isinstance(prompt, list):
        prompt = [{key: value for key, value in message.items() if value is not None} for message in prompt]
    return hashlib.blake2b(json.dumps(prompt, sort_keys=True, default=str).encode(), digest_size=8).hexdigest()


def score(reward: Callable[..., Any], constraints: Sequence[Constraint], batch: Mapping[str, Any]) -> list[Score]:
    """Score the `batch` of arguments that TRL gives to a reward function. A function is called once at most."""
    size, known = len(batch["completions"]), dict[int, np.ndarray]()

    def numbers(source: Callable[..., Any] | str, label: str) -> np.ndarray:
        if id(source) not in known:
            found = _called(source, batch, label) if callable(source) else _column(source, batch, label)
            known[id(source)] = _as_numbers(found, batch["completions"], label)
        return known[id(source)]

    rewards, totals, pers, groups = numbers(reward, "the reward"), [], [], []
    for each in constraints:
        label = f"constraint '{each.name}'"
        totals.append(numbers(each.signal or each.name, f"{label}: the signal"))
        pers.append(np.ones(size) if each.per is None else numbers(each.per, f"{label}: per"))
        groups.append([None] * size if each.by is None else list(map(str, _column(each.by, batch, f"{label}: by"))))
        each.check_totals(totals[-1])
        each.check_per(pers[-1])
    return [
        Score(
            digest(batch["prompts"][row]),
            tokens[-1] if tokens else None,
            rewards[row],
            tuple(column[row] for column in totals),
            tuple(column[row] for column in pers),
            tuple(column[row] for column in groups),
        )
        for row, tokens in enumerate(batch["completion_ids"])
    ]


def spends(
    constraints: Sequence[Constraint], scores: Sequence[Score], expected: Mapping[str, Iterable[str]] | None = None
) -> list[Spend]:
    """Return one for each budget. `expected` lists, for a constraint, groups that get one even if they have no rows."""
    found = []
    for index, constraint in enumerate(constraints):
        totals, pers = np.array([(each.totals[index], each.pers[index]) for each in scores]).T
        groups = np.array([each.groups[index] for each in scores], dtype=object)
        for group in sorted({*groups, *(expected or {}).get(constraint.name, ())}):
            rows = np.flatnonzero(groups == group)
            own = constraint if group is None else constraint.in_group(group)
            found.append(Spend(own, group, rows, totals[rows], pers[rows]))
    return found


def _called(function: Callable[..., Any], batch: Mapping[str, Any], label: str) -> Any:
    try:
        return function(**batch)
    except Exception as error:
        raise InputError(
            f"{label} raised {type(error).__name__}: {error}. It is called as TRL calls a reward function, "
            f"with these keywords: {', '.join(batch)}."
        ) from error


def _column(name: str, batch: Mapping[str, Any], label: str) -> list[Any]:
    columns = [each for each in batch if each not in NOT_COLUMNS]
    if name not in columns:
        raise InputError(
            f"{label} needs the column '{name}', but beside 'prompt' the prompts have {columns or 'none'}."
            f"{suggest(name, columns)} Add it, and leave remove_unused_columns off."
        )
    if any(each is None for each in batch[name]):
        raise InputError(f"{label}: the column '{name}' has a missing value. Fill it in.")
    return batch[name]


def _as_numbers(found: Any, completions: Sequence[Any], label: str) -> np.ndarray:
    """TRL would skip a completion that has no number. Here it would then escape its budget."""
    values = found.tolist() if hasattr(found, "tolist") else found
    if not isinstance(values, list | tuple) or len(values) != len(completions):
        seen = f"{len(values)} values" if isinstance(values, list | tuple) else reprlib.repr(found)
        raise InputError(f"{label} returned {seen} for {len(completions)} completions. Return a number for each.")
    for value, completion in zip(values, completions, strict=True):
        if not hasattr(value, "__float__") or not np.isfinite(float(value)):
            raise InputError(
                f"{label} returned {reprlib.repr(value)} for the completion {completion!r:.200}. "
                "Return a finite number for each. For a budget on only some completions, give `per`."
            )
    return np.array([float(each) for each in values])
