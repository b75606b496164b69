"""Logs as a source of episodes: some to learn from, and others that are held out for certificates."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from rpgpd_torch.certification.assumptions import refuted_probabilities, require_episodes, unfinished_episodes
from rpgpd_torch.certification.off_policy import HeldOutLogs, require_held_out, require_whole
from rpgpd_torch.certification.trial import Evidence, Trial
from rpgpd_torch.config.references import UNNAMED
from rpgpd_torch.config.schema import CertificateConfig, LogsConfig, Settings
from rpgpd_torch.constraints import Constraint, Spending
from rpgpd_torch.data.choices import Choices
from rpgpd_torch.data.earlier import as_first_read, is_earlier
from rpgpd_torch.data.logs import Logs, Part
from rpgpd_torch.data.rows import groups_of
from rpgpd_torch.data.signals import logged_groups, signals_of, totals_of
from rpgpd_torch.data.spaces import action_space, entries_of, observation_space
from rpgpd_torch.data.split import digest_of, origin_of, row_hashes, split_by
from rpgpd_torch.envs.actors import EnvironmentSpec
from rpgpd_torch.envs.lowering import Lowering
from rpgpd_torch.envs.signals import Signals
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.errors import InputError
from rpgpd_torch.policy.policy import Policy, name_of, require_compatible
from rpgpd_torch.sources.decisions import Decisions, Logged
from rpgpd_torch.sources.rows import RowSource
from rpgpd_torch.sources.source import PLAYING, Stored, first_changed
from rpgpd_torch.sources.spaces import rows_in
from rpgpd_torch.sources.tables import TableSource
from rpgpd_torch.spaces.actions import MASK_KEY, MOST_OPTIONS, JointActions, holds_mask, read_actions
from rpgpd_torch.spaces.description import rebuild_space

# The share of the training episodes that is not fitted, and about the most steps in them. They say when the fits have
# begun to learn noise, and what the policy's totals are.
VALIDATION = 0.2
MOST_VALIDATION = 100_000
FEWEST_EPISODES = 10
# The rows on which a user's features are checked.
PROBED = 32

# The settings that the learner of rows lacks. With one of them, the network learner takes one step as it does many.
OF_NETWORKS = tuple(key for keys in RowSource.unsupported.values() for key in keys if key != "start_from")


class LoggedSource(TableSource):
    """What `read_logs` returns, with constraints.

    Attributes:
        fitted, validation: The episodes that are not held out, in two parts. Like the spaces, they are there after
            `prepare_learning`: a controller can be certified on logs that no policy could be learnt from.
    """

    key = "logs"
    not_played = "logs take no {}: nothing is played, and all held-out episodes are judged."
    unsupported: ClassVar = {
        "nothing is played": (
            *(key for key in PLAYING if key != "action_range"),
            *("episodes_per_update", "overspend", "simulate", "workers", "engine"),
            *("sampling", "replay_size", "unfreeze_after"),
        ),
        "the policy chooses among what was logged": ("action_grid", "action_range"),
        "the steps are anchored to the logger": ("method", "step_size", "dual_step_size"),
    }

    def __init__(self, given: Logs, constraints: Sequence[Constraint], settings: Settings) -> None:
        super().__init__(given, constraints, settings)
        self.logs, self.horizon, self.horizon_source = given, settings.horizon or given.longest, "given"
        self.action_columns = list(given.actions)
        self.lowering = Lowering(self.constraints)
        for key in self.lowering.seen:
            self.lowering.see(key, logged_groups(given, key))
        self.budget_groups(self.lowering.seen)

    @classmethod
    def describe(cls, given: Logs) -> LogsConfig:
        return LogsConfig.model_validate(given.arguments | {"source": given.arguments["source"] or UNNAMED})

    @classmethod
    def reopened(cls, given: Logs, constraints: Sequence[Constraint], settings: Settings, stored: Stored) -> Self:
        if is_earlier((policy := stored.policy)["origin"]):
            given = as_first_read(given, rebuild_space(policy["observations"]), rebuild_space(policy["actions"]))
        return super().reopened(given, constraints, settings, stored)

    @classmethod
    def for_controller(
        cls, given: Logs, constraints: Sequence[Constraint], settings: Settings, controller: Any
    ) -> Self:
        source = super().for_controller(given, constraints, settings, controller)
        if settings.horizon is None and isinstance(controller, Policy):
            source.horizon, source.horizon_source = controller.horizon, "policy"
        elif settings.horizon is None:
            source.horizon_source = "longest logged episode"
        return source

    @classmethod
    def require_supported(cls, settings: Settings, runs: int) -> None:
        super().require_supported(settings, runs)
        if settings.critic == "mlp":
            raise InputError("critic=mlp is for StableBonus, and logs have the covariance bonus. Drop it.")

    def prepare_learning(self) -> None:
        logs = self.logs
        if self.origin is None:
            names = logs.names._replace(probability=logs.arguments["probability"])._asdict()
            self.origin = origin_of(logs) | {"split_by": split_by(logs), "names": None if logs.is_shaped else names}
            require_episodes(logs)
        self.fitted, self.validation = self._split(logs.training.up_to(self.horizon))
        self.action_space = action_space(logs)
        self.observations = rows_in(observation_space(logs), self.action_space, self.settings)
        self.actions = read_actions(self.action_space)
        if self.settings.action_features is not None:
            self._require_listed_actions()
        if self._is_learnt_as_rows():
            stated, logged = self.lowering.stated, Logged(logs, self.lowering)
            budgets = stated, self.constraints, [groups_of(logs.table, each) for each in stated]
            reading = self.observations, self._encoded_at, self.settings
            self.decisions = Decisions(logs, logged.choices.values(), *budgets, logged.outcomes, *reading, logged)
            self.spending = Spending()
        signals = Signals([Constraint(each.name, at_most=0) for each in self.lowering.columns])
        self.spec = EnvironmentSpec(
            self.observations, self.actions, signals, self.horizon, False, self.spending, self.lowering
        )
        self.probed_observations = self._encoded(self.fitted.rows[:PROBED])

    def episodes(self, part: Part, endless: bool = False) -> tuple[Episodes, np.ndarray]:
        """Return them, and their rows of the table.

        Logs lack the observation after the last step. Where values need one, that step's own stands in, and it is lost.
        """
        logs, signals = self.logs, signals_of(self.logs, part, self.lowering.columns)
        are_cut = ~part.terminated & (endless | (part.lengths < self.horizon))
        lasts, lengths = part.starts + part.lengths - 1, part.lengths - are_cut
        kept = part.stages < lengths.repeat(part.lengths)
        rows, used = part.rows[kept], lengths > 0
        done = entries_of(self.action_space, (each[rows] for each in logs.actions.values()))
        seen = self._encoded(part.rows[lasts[used]]), self._encoded(rows)
        logged = Episodes(lengths[used], part.terminated[used], *seen, self.actions.nearest(done), signals[kept], None)
        return logged, rows

    def preview(self, policy: Policy, episodes: int | None) -> tuple[np.ndarray, dict[str, Any]]:
        """Return the totals of some or all whole episodes that are not held out, and what a certificate will lack.

        What the table refutes would void a certificate, and is an error here. All the rows are tested.
        """
        self.check_features(policy)
        logs, part, notes = self.logs, self.logs.training.up_to(self.horizon), []
        are_whole = part.are_whole(self.horizon)
        totals = totals_of(logs, part, self.lowering)[are_whole]
        for each, column in zip(self.lowering.columns, totals.T[1:], strict=True):
            each.check_totals(column)
        unfinished = unfinished_episodes(logs, logs.episodes.up_to(self.horizon), self.horizon)
        if doubts := [*refuted_probabilities(logs), *unfinished]:
            raise InputError("\n".join(f"{each}." for each in doubts))
        if logs.probabilities is None:
            notes.append("without the logger's probabilities, a certificate has no guarantee")
        if not are_whole.all():
            notes.append(f"{(~are_whole).sum():,} of the episodes to learn from were cut short")
        if episodes is not None:
            totals = np.random.default_rng(0).permutation(totals)[:episodes]
        return totals, {"logs": str(logs), "notes": notes}

    def figures(self) -> dict[str, Any]:
        sizes = {"fitted": len(self.fitted), "validation": len(self.validation), "held_out": len(self.logs.held_out)}
        if self.decisions:  # Each row is fitted by some members of the critic, and validates the others.
            sizes |= dict.fromkeys(("fitted", "validation"), len(self.logs.training))
        return super().figures() | {"logs": {"name": self.logs.table.name, **sizes}}

    def require_fit(self, policy: Policy) -> None:
        name, logs = f"the {name_of(policy)}", self.logs
        spaces = policy.observations.space, policy.actions.space  # The columns are matched to them by name.
        require_compatible(policy, name, *spaces, self.horizon, self.spending.names)
        if policy.masking.needed and not policy.masking.in_observation:
            raise InputError(f"{name} needs action masks, which logs do not have. Put the mask in its observation.")
        if policy.actions.shares:
            raise InputError(f"{name} splits a whole, and its shares have no density to weigh logged episodes by.")
        if policy.actions.continuous and policy.actions.is_deterministic:
            raise InputError(
                f"{name} takes one exact continuous action, which no logger repeats. Certify its sampling twin."
            )
        if sum(logs.continuous) != policy.actions.continuous:
            raise InputError(
                f"{name} has {policy.actions.continuous} continuous axes, but the logged actions have "
                f"{sum(logs.continuous)}. Say which a column is with types: a 'number', or a 'category'."
            )

    def require_request(self, controller: Any, request: CertificateConfig, seed: int | None) -> None:
        super().require_request(controller, request, seed)
        if seed is not None and isinstance(controller, Policy):
            raise InputError(self.not_played.format("seed for a policy"))
        if self.origin:  # They are split as a run's own.
            require_held_out(self.logs, self.logs.held_out.up_to(self.horizon), self.horizon)

    def evidence(self, controller: Any, trial: Trial) -> Evidence:
        self.check_features(controller)
        if isinstance(trial.baseline, Policy):
            self.require_fit(trial.baseline)
        held_out = HeldOutLogs(controller, self.logs, self.lowering, self.horizon, trial)
        found = held_out.evidence(self.settings.reward_range)
        return found._replace(subject=found.subject | {"horizon_source": self.horizon_source})

    def digest(self) -> str:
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
        return digest_of([*columns, *(signals_of(logs, each, self.lowering.columns) for each in parts if len(each))])

    def _is_learnt_as_rows(self) -> bool:
        """Whether each episode is one choice from a list, and no setting asks for the network learner."""
        logs, settings = self.logs, self.settings
        if max(self.horizon, logs.longest) > 1 or len(logs.actions) > 1 or not isinstance(self.actions, JointActions):
            return False
        is_listed = 1 < self.actions.options == len(Choices(logs.actions))
        return is_listed and settings.features != "mlp" and not first_changed(settings, OF_NETWORKS)

    def _encoded_at(self, positions: np.ndarray) -> np.ndarray:
        return self._encoded(self.logs.training.rows[positions])

    def _require_listed_actions(self) -> None:
        """Off-policy evaluation weighs every action at every row, so features allow no more of them, and no mask."""
        if self.actions.options > MOST_OPTIONS:
            raise InputError(
                f"the logs have {self.actions.options:,} actions, more than the limit of {MOST_OPTIONS:,}, which holds "
                "for logs with action_features too. Group them."
            )
        if self.observations.queue and holds_mask(self.observations.space):
            raise InputError(
                f"action_features: learning from logs reads no '{MASK_KEY}', so it cannot tell a queue's empty places. "
                "Leave the mask out of the observation, and give an empty place a feature that says so."
            )

    def _encoded(self, rows: np.ndarray) -> np.ndarray:
        columns = (each[rows] for each in self.logs.observations.values())
        return entries_of(self.observations.space, columns, self.observations.dtype)

    def _split(self, part: Part) -> tuple[Part, Part]:
        """The episodes are shuffled, and those of one unit stay together."""
        words = "learning needs at least {} episodes that are not held out, and", "Lower"
        are_whole = require_whole(self.logs, part, self.horizon, FEWEST_EPISODES, *words)
        part = part.take(are_whole | (part.lengths > 1))
        ranks = np.random.default_rng(self.settings.seed).permutation(part.samples.max() + 1).argsort()[part.samples]
        share = min(VALIDATION, MOST_VALIDATION / len(part.rows))
        order, count = ranks.argsort(kind="stable"), max(round((ranks.max() + 1) * share), 2)
        if ranks.max() < count:
            raise InputError(f"learning needs at least 3 values of '{self.logs.names.unit}' that are not held out.")
        return part.take(order[ranks[order] >= count]), part.take(order[ranks[order] < count])
