"""Deploying a policy for one episode, and reading the totals that it is given."""

import copy
import os
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rpgpd_torch.arrays import on_host
from rpgpd_torch.constraints import Step
from rpgpd_torch.envs.signals import Selector
from rpgpd_torch.errors import InputError, suggest
from rpgpd_torch.policy.recording import Recording


class Episode:
    """Keeps the stage, the totals and the history of one episode. `Policy.episode()` makes one.

    Attributes:
        stage: The number of actions taken so far.
        totals: What has been spent of each budget on single episodes, by name.
    """

    def __init__(
        self, act: Callable[..., Any], signals: Mapping[str, str | None], recording: Recording | None, history: int
    ) -> None:
        """`signals` are as in `Spending`."""
        self._act, self._signals, self._unpaid = act, signals, False
        self._recording, self._past = recording, deque[tuple[Any, Any]](maxlen=history - 1)
        self.stage, self.totals = 0, dict.fromkeys(signals, 0.0)

    def act(self, observation: Any, action_mask: Any = None) -> Any:
        """Sample the next action."""
        if self._unpaid:
            raise InputError(
                f"this policy needs what the last step spent of {', '.join(self.totals)}. Call spend() after each step."
            )
        if self._recording:
            self._recording.require_open()
        action = self._act(observation, self.stage, action_mask, totals=self.totals, history=self._past)
        if self._recording:
            self._recording.add_action(observation, action, action_mask, self.totals, self._past)
        if self._past.maxlen:
            # An environment may write its next observation into the same array.
            self._past.append(copy.deepcopy((observation, action)))
        self.stage, self._unpaid = self.stage + 1, bool(self.totals)
        return action

    def spend(self, amounts: Mapping[str, Any] | None = None, /, **named: Any) -> None:
        """Add what a step spent. `amounts` may be its `info`, from which each signal is read as training read it.

        A keyword is the amount itself, by constraint. A signal that is not an entry of `info` needs one.
        """
        found = {**(amounts or {}), **named}
        for name in self._signals.keys() - named.keys():
            found |= _read(name, self._signals[name], amounts or {})
        spent = read_totals(found, list(self.totals), 1)[0].tolist()
        self.totals = {name: total + each for (name, total), each in zip(self.totals.items(), spent, strict=True)}
        self._unpaid = False

    def record(self, reward: Any, terminated: Any = False, **signals: Any) -> None:
        """Write down what came of the last action. Each of the `signals` gets a column."""
        self._recorded().add_outcome(reward, terminated, signals)

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The steps that have been recorded, as `read_logs` takes them."""
        return [dict(each) for each in self._recorded().rows]

    def save(self, path: str | os.PathLike[str]) -> None:
        """End the episode, and add its rows to a CSV file."""
        self._recorded().save(Path(path))

    def _recorded(self) -> Recording:
        if self._recording is None:
            raise InputError("this episode is not being recorded. Begin it with policy.episode(record=True).")
        return self._recording


def _read(name: str, signal: str | None, amounts: Mapping[str, Any]) -> dict[str, Any]:
    """Return a constraint's amount, where that is not simply the entry of its name."""
    selector = None if signal is None else Selector.parse(name, signal)
    if selector is None or not selector.from_info:
        raise InputError(
            f"constraint '{name}': its signal is {signal or 'a function'}, which spend() cannot read from info. Pass "
            f"the signal's value as a keyword, as in spend({name}=...)."
        )
    # A single number under the constraint's own name has been picked from its array already.
    if selector.key not in amounts or (
        selector.key == name and selector.index is not None and np.ndim(amounts[name]) == 0
    ):
        return {}
    return {name: selector(Step(None, None, None, None, False, amounts))}


def read_totals(totals: Mapping[str, Any] | None, names: Sequence[str], count: int) -> np.ndarray:
    """Return `[count, limit]`, from a number for each observation, or one for all, under each of the `names`."""
    table = np.zeros((count, len(names)))
    for index, name in enumerate(names):
        if not isinstance(totals, Mapping) or name not in totals:
            hint = suggest(name, map(str, totals)) if isinstance(totals, Mapping) else ""
            raise InputError(
                f"'{name}' is missing. Its budget is on single episodes, so the policy needs what has been spent: pass "
                f"totals={{'{name}': ...}}, or use policy.episode() and give each step's amount to spend().{hint}"
            )
        try:
            table[:, index] = on_host(totals[name]).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            table[:, index] = np.nan
        if not np.isfinite(table[:, index]).all():
            raise InputError(
                f"totals['{name}'] must be a finite number for each of {count} observations, found {totals[name]!r}."
            )
    return table
