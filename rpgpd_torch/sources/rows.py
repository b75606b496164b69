"""A data set as a source: rows to learn from, and others that are held out for certificates."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from rpgpd_torch.certification.certificate import counted
from rpgpd_torch.certification.on_rows import HeldOutRows, require_held_out
from rpgpd_torch.certification.trial import Evidence, Trial
from rpgpd_torch.config import references
from rpgpd_torch.config.schema import CertificateConfig, RowsConfig, Settings
from rpgpd_torch.constraints import Constraint, Spending
from rpgpd_torch.data.rows import RowSet, groups_of
from rpgpd_torch.data.split import digest_of, eligible_episodes, origin_of, row_hashes
from rpgpd_torch.envs.actors import EnvironmentSpec
from rpgpd_torch.envs.lowering import Budget
from rpgpd_torch.envs.signals import Signals
from rpgpd_torch.errors import InputError
from rpgpd_torch.policy.file import stored_origin
from rpgpd_torch.policy.policy import Policy
from rpgpd_torch.sources.decisions import Decisions
from rpgpd_torch.sources.source import PLAYING
from rpgpd_torch.sources.tables import TableSource
from rpgpd_torch.spaces.actions import read_actions
from rpgpd_torch.spaces.columns import Labels
from rpgpd_torch.spaces.observations import Rows

FEWEST_ROWS = 20
# The rows on which a user's features are checked.
PROBED = 16


class RowSource(TableSource):
    """What `read_rows` returns, with constraints.

    Attributes:
        stated: The constraints as the user gave them. `constraints` has one for each group.
        groups: Those of each stated constraint.
    """

    key = "rows"
    not_played = "rows take no {}: each is one decision, and all that are held out are judged."
    unsupported: ClassVar = {
        "nothing is played": (
            *PLAYING,
            *("episodes_per_update", "overspend", "simulate", "workers", "engine", "sampling"),
            *("replay_size", "replay_ratio", "unfreeze_after"),
        ),
        "each row is one choice from a list": ("history", "foresight", "action_grid", "action_features", "action_map"),
        "every outcome is known, so nothing is explored": ("bonus_radius", "ridge", "critic", "function_class"),
        "the actor and the multipliers are solved for, on the critic's values": (
            *("method", "step_size", "dual_step_size", "anchor_rate", "multiplier_cap"),
            *("actor_width", "actor_epochs", "share_features"),
        ),
        "updates say how long it trains": ("critic_epochs",),
        "only the learner of simulators and logs has a compiled step": ("compile",),
        "an earlier run's features are given as pretrained": ("start_from",),
    }

    def __init__(self, given: RowSet, constraints: Sequence[Constraint], settings: Settings) -> None:
        super().__init__(given, constraints, settings)
        if settings.horizon not in (None, 1):
            raise InputError(self.not_played.format("horizon"))
        self.rows, self.horizon, self.stated, self.spending = given, 1, self.constraints, Spending()
        self.groups = [groups_of(given.table, each) for each in self.stated]
        self.constraints = tuple(
            each.in_group(name) if each.by else each
            for each, groups in zip(self.stated, self.groups, strict=True)
            for name in groups.names
        )

    @classmethod
    def describe(cls, given: RowSet) -> RowsConfig:
        named = {"source": given.arguments["source"] or references.UNNAMED, "reward": references.name_of(given.reward)}
        return RowsConfig.model_validate(given.arguments | named)

    def prepare_learning(self) -> None:
        rows, training = self.rows, self.rows.training
        if (samples := len(np.unique(training.units))) < FEWEST_ROWS:
            raise InputError(
                f"learning needs at least {FEWEST_ROWS} {'units' if rows.names.unit else 'rows'} that are not held "
                f"out, and {rows} has {samples}. Add some, or lower held_out."
            )
        if not np.ptp(self.outcomes[..., 0], axis=1).any():
            raise InputError(
                f"the reward is the same for every action in each row, such as {self.outcomes[0, 0, 0]:g} in "
                f"{rows.table.row(training.rows[0])}. Check that the actions {rows.choices!s:.200} have the spelling "
                "and the type of the labels that it compares them with."
            )
        earlier = self.settings.pretrained
        if isinstance(earlier, str) and not self.origin and (origin := stored_origin(Path(earlier))):
            for doubt in eligible_episodes(origin, rows).doubts if "column" in origin else ():
                raise InputError(f"pretrained: a certificate could not count on the features of {earlier}: {doubt}.")
        self.origin = self.origin or origin_of(rows) | {"column": rows.column}
        self.observations, self.actions = Rows(rows.space()), read_actions(Labels(rows.choices))
        self.spec = EnvironmentSpec(
            self.observations, self.actions, Signals([]), 1, False, self.spending, self.lowering
        )
        self.probed_observations = self.encoded(np.arange(PROBED))
        budgets = self.stated, self.constraints, self.groups
        self.decisions = Decisions(
            rows, rows.choices, *budgets, self.outcomes, self.observations, self.encoded, self.settings
        )

    @cached_property
    def outcomes(self) -> np.ndarray:
        """Those of the rows to learn from, as in `RowSet.outcomes`. A budget on single rows has their misses."""
        found = self.rows.outcomes(self.rows.training.rows, self.stated)
        for at, each in enumerate(self.stated):
            found[..., 1 + 2 * at] = counted(each, found[..., 1 + 2 * at])
        return found

    def encoded(self, positions: np.ndarray) -> np.ndarray:
        """Return the observations at these positions among the rows to learn from, as a deployed policy reads them."""
        return self.observations.encode(self.rows.observed(self.rows.training.rows[positions]))

    def preview(self, policy: Policy, episodes: int | None) -> tuple[np.ndarray, dict[str, Any]]:
        self.check_features(policy)
        rows = self.rows.training.rows[:episodes]
        actions = np.random.default_rng(0).integers(len(self.rows.choices), size=len(rows))
        return self.rows.outcomes(rows, self.stated)[np.arange(len(rows)), actions], {"notes": []}

    def previewed(self, totals: np.ndarray) -> Iterator[Budget]:
        rows, constraints = self.rows.training.rows[: len(totals)], iter(self.constraints)
        for signal, per, (names, positions) in zip(totals.T[1::2], totals.T[2::2], self.groups, strict=True):
            for position, each in zip(range(len(names)), constraints, strict=False):
                yield Budget(each, signal, per if each.per else None, inside=positions[rows] == position)

    def figures(self) -> dict[str, Any]:
        sizes = {"training": len(self.rows.training), "held_out": len(self.rows.held_out)}
        return {"rows": {"name": self.rows.table.name, **sizes}}

    def require_fit(self, policy: Policy) -> None:
        """A policy is matched to the rows' columns and actions when it is asked about them."""

    def require_request(self, controller: Any, request: CertificateConfig, seed: int | None) -> None:
        super().require_request(controller, request, seed)
        require_held_out(self.rows, self.rows.held_out)

    def evidence(self, controller: Any, trial: Trial) -> Evidence:
        self.check_features(controller)
        return HeldOutRows(controller, self.rows, self.stated, trial).evidence(self.settings.reward_range)

    def digest(self) -> str:
        rows, order = self.rows, self.rows.episodes.rows
        observed = row_hashes(rows.table[name] for name in rows.observations)
        groups = (each.positions[order] for each in self.groups)
        return digest_of([observed[order], rows.episodes.samples, rows.are_held_out, self.outcomes, *groups])
