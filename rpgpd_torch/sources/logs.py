"""Logs in the place of an environment."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rpgpd_torch.algorithms.offline import constants
from rpgpd_torch.certification.assumptions import require_episodes
from rpgpd_torch.certification.logged import require_whole
from rpgpd_torch.config.schema import Settings
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.data.earlier import is_earlier
from rpgpd_torch.data.logs import Logs, Part
from rpgpd_torch.data.origin import digest_of, origin_of
from rpgpd_torch.data.signals import signals_of
from rpgpd_torch.data.spaces import action_space, entries_of, observation_space
from rpgpd_torch.data.split import row_hashes
from rpgpd_torch.envs.signals import Signals
from rpgpd_torch.envs.wrappers import Horizon
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.errors import InputError
from rpgpd_torch.finite.toy_text import UnknownModelError
from rpgpd_torch.sources.simulator import Problem
from rpgpd_torch.spaces.axes import read_actions
from rpgpd_torch.spaces.observations import Rows

# The keys that logs refuse, by the reason.
REFUSED = {
    "nothing is played": (
        *("episodes_per_update", "overspend", "reward_weights", "action_masks", "num_envs", "skip_failures"),
        *("step_timeout", "simulate", "workers", "engine", "sampling", "replay_size", "unfreeze_after"),
        "independent_copies",
    ),
    "the logger is where training begins, and what it is compared with": ("baseline", "start_from"),
    "the policy chooses among what was logged": ("action_grid", "action_range"),
    "a row is learnt from by itself, so put what matters of earlier rows in its columns": ("history",),
    "the pessimism counts each action's own rows, so it cannot judge an action by its features": ("action_features",),
    "the steps are anchored to the logger": ("method", "step_size", "dual_step_size"),
}
# The episodes that are looked at, to check a user's features.
PROBED = 32


class LoggedProblem(Problem):
    """The episodes that are not held out, in two parts: those that are `fitted`, and a `validation` set.

    Args:
        origin: That of a stored run's policy.
    """

    def __init__(
        self, logs: Logs, constraints: Sequence[Constraint], settings: Settings, origin: dict[str, Any] | None = None
    ) -> None:
        for reason, keys in REFUSED.items():
            for key in (each for each in keys if getattr(settings, each) != Settings.model_fields[each].default):
                raise InputError(f"{key} does not apply to logs: {reason}. Drop it.")
        if settings.critic == "mlp":
            raise InputError("critic=mlp is for StableBonus, and logs have the covariance bonus. Drop it.")
        if settings.features == "one_hot":
            raise InputError("logs are learnt by a network, which has one-hot inputs for categories. Drop features.")
        self._begin(constraints, settings)
        self.logs, self.source, self.sample, self.use_masks = logs, None, None, False
        self.time = Horizon(settings.horizon or logs.longest, "given", None)
        self.horizon, self.origin = self.time.steps, origin or origin_of(logs)
        if origin is None:
            require_episodes(logs)
        self.signals = Signals([Constraint(each.name, at_most=0) for each in self.constraints])
        self.fitted, self.validation = self._split(logs.training.up_to(self.horizon))
        self.action_space = action_space(logs)
        self.observations, self.actions = Rows(observation_space(logs)), read_actions(self.action_space)
        self._specify()
        vars(self).update(_model=UnknownModelError("logs have no model"))

    def episodes(self, part: Part, endless: bool = False) -> tuple[Episodes, np.ndarray]:
        """Return them, and their rows of the table.

        Logs lack the observation after the last step. Where values need one, that step's own stands in, and it is lost.
        """
        logs, signals = self.logs, signals_of(self.logs, part, self.constraints)
        are_cut = ~part.terminated & (endless | (part.lengths < self.horizon))
        lasts, lengths = part.starts + part.lengths - 1, part.lengths - are_cut
        kept = part.stages < lengths.repeat(part.lengths)
        rows, used = part.rows[kept], lengths > 0
        done = entries_of(self.action_space, (each[rows] for each in logs.actions.values()))
        seen = self._encoded(part.rows[lasts[used]]), self._encoded(rows)
        return Episodes(
            lengths[used], part.terminated[used], *seen, self.actions.nearest(done), signals[kept], None
        ), rows

    @cached_property
    def digest(self) -> str:
        """Of everything that training and a certificate read."""
        logs, parts = self.logs, [self.logs.training, self.logs.held_out]
        if is_earlier(self.origin):
            columns = [*logs.observations.values(), *logs.actions.values()]
            columns += [] if logs.probabilities is None else [logs.probabilities]
            columns += [array for each in parts for array in (each.rows, each.lengths, each.terminated)]
        else:
            rows = logs.episodes.rows
            columns = [row_hashes(logs.table[name] for name in (*logs.observations, *logs.actions))[rows]]
            columns += [] if logs.probabilities is None else [logs.probabilities[rows]]
            columns += [array for each in parts for array in (each.samples, each.lengths, each.terminated)]
        return digest_of([*columns, *(signals_of(logs, each, self.constraints) for each in parts if len(each))])

    @property
    def probed_observations(self) -> np.ndarray:
        return self._encoded(self.fitted.rows[:PROBED])

    def figures(self) -> dict[str, Any]:
        parts = {"fitted": self.fitted, "validation": self.validation, "held_out": self.logs.held_out}
        return super().figures() | {
            "logs": {"name": self.logs.table.name} | {key: len(each) for key, each in parts.items()}
        }

    def set_attr(self, path: str, value: Any) -> None:
        raise InputError("set_attr changes an environment, but this run learns from logs.")

    def _encoded(self, rows: np.ndarray) -> np.ndarray:
        columns = (each[rows] for each in self.logs.observations.values())
        return entries_of(self.observations.space, columns, self.observations.dtype)

    def _split(self, part: Part) -> tuple[Part, Part]:
        """The episodes are shuffled, and those of one unit stay together."""
        words = "learning needs at least {} episodes that are not held out, and", "Lower"
        are_whole = require_whole(self.logs, part, self.horizon, constants.FEWEST_EPISODES, *words)
        part = part.take(are_whole | (part.lengths > 1))
        ranks = np.random.default_rng(self.settings.seed).permutation(part.samples.max() + 1).argsort()[part.samples]
        share = min(constants.VALIDATION, constants.MOST_VALIDATION / len(part.rows))
        order, count = ranks.argsort(kind="stable"), max(round((ranks.max() + 1) * share), 2)
        if ranks.max() < count:
            raise InputError(f"learning needs at least 3 values of '{self.logs.names.unit}' that are not held out.")
        return part.take(order[ranks[order] >= count]), part.take(order[ranks[order] < count])
