"""The state of one run: its source, its algorithm, what it has spent, and its latest certificate."""

from dataclasses import asdict, replace
from typing import Any

from torch import Tensor

from rpgpd_torch.algorithms.algorithm import Figures, Metrics, Point, TrainingCosts, TrainingRates, gather_metrics
from rpgpd_torch.algorithms.build import OwnCode, build_algorithm
from rpgpd_torch.algorithms.rollouts import Allowance, Spent
from rpgpd_torch.algorithms.settings import choose_device, resolve
from rpgpd_torch.certification.causes import CostRecord
from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.config.schema import Amount, Config
from rpgpd_torch.errors import InputError
from rpgpd_torch.policy.policy import Masking, Policy, log_table
from rpgpd_torch.sources.logs import OF_NETWORKS
from rpgpd_torch.sources.source import Source
from rpgpd_torch.spaces.actions import holds_mask
from rpgpd_torch.streams import Stream, stream


class Run:
    """It neither trains nor writes: `RPGPD` does the one, and a `Recorder` the other.

    Args:
        runs: Independent runs to train in one batch.
        encoder: The description of a stored run's encoder.

    Attributes:
        config: With its defaults filled in, and the amount that the run will have spent in all.
        spent_before: What had been spent when the latest allowance began.
        own_curves: What the algorithm adds to the latest update's.
        kept_data: Whether the data of the run that this one started from was kept. None without such a run.
    """

    def __init__(
        self, source: Source, config: Config, runs: int, own: OwnCode, encoder: dict[str, Any] | None = None
    ) -> None:
        self.source, self.runs, self.baseline = source, runs, own.baseline
        self.device = choose_device(config.device, source.table_size and runs * source.table_size, own.features)
        self.settings = resolve(config, source)
        self.algorithm = build_algorithm(source, self.settings, runs, own, encoder, self.device)
        unused = {key for keys in source.unsupported.values() for key in keys}
        unused |= set(OF_NETWORKS if source.decisions else ())
        resolved = {key: value for key, value in self.settings.as_keys().items() if key not in unused}
        self.config = config.model_copy(update=resolved | self.algorithm.chosen)
        if self.algorithm.own_amount and not config.given():
            self.config = self.config.model_copy(update=self.algorithm.own_amount.given())
        self.costs = TrainingCosts(runs, self.algorithm.dual.budgets.signs, aims=not self.settings.paper)
        self.rates = (
            TrainingRates(source.constraints, self.costs.total) if source.lowering and not source.decisions else None
        )
        self.spent_before, self.seconds, self.trials = Spent(), 0.0, 0
        self.certificate: Certificate | None = None
        self.own_curves: Point = {}
        self.kept_data: bool | None = None
        self._snapshot: tuple[int, list[Policy]] | None = None

    @property
    def spent(self) -> Spent:
        return self.algorithm.spent

    def allow(self, more: Amount) -> Allowance:
        """Return the allowance for that much `more`. Without an amount, go on with the latest up to the config's."""
        if self.algorithm.own_amount and any(each.steps or each.episodes for each in (more, self.config)):
            raise InputError(
                f"{self.source.key} have no steps or episodes to allow. Give no amount, and the run chooses its own."
            )
        source, settings = self.source, self.settings
        amount, start = (more, replace(self.spent)) if more.given() else (self._left(), self.spent_before)
        # A network with discrete actions gets no head start from a baseline: only its bonus leads away from that.
        from_baseline = settings.baseline and (source.tabular or source.actions.continuous)
        allowance = Allowance.of(amount, start, settings, source.copies, bool(settings.start_from or from_baseline))
        self.spent_before, self.config = start, self.config.model_copy(update=dict(allowance.total))
        return allowance

    def _left(self) -> Amount:
        """Return the config's total, counted from where the latest allowance began."""
        total = self.config.given()
        for unit, size in total.items():
            if size < (spent := getattr(self.spent, unit)):
                raise InputError(
                    f"{unit} is the run's new total, and it has already spent {spent:,}. Give more than that."
                )
        return Amount(**{unit: max(size - getattr(self.spent_before, unit), 1) for unit, size in total.items()})

    def account(self, figures: Figures, allowance: Allowance, seconds: float) -> Metrics:
        """Take in an update that took that many `seconds`, and return what a callback is told of it."""
        metrics = gather_metrics(figures, self.algorithm.dual.multipliers, self.spent, allowance, seconds)
        errors = metrics.actor_error + metrics.critic_error
        if not (errors + metrics.entropy + metrics.multipliers.sum()).isfinite().all():
            raise InputError(
                f"update {metrics.updates} gave NaN. The features returned NaN, a signal is too large for "
                "floating point, or a step size or learning rate is too high."
            )
        for each in self.algorithm.upkeep:
            each()
        self.costs.add(metrics)
        self.own_curves = figures.curves or {}
        self.certificate, self.seconds = None, self.seconds + seconds
        return self.rates.raised(metrics, figures.batch.episodes) if self.rates else metrics

    def records(self, run: int) -> list[CostRecord]:
        return self.rates.records(self.costs, run) if self.rates else self.costs.records(run)

    @property
    def policies(self) -> list[Policy]:
        """A frozen copy of each run's policy."""
        source, updates = self.source, self.spent.updates
        if self._snapshot is None or self._snapshot[0] != updates:
            in_observation = source.spec.use_masks and holds_mask(source.observations.space)
            masking = Masking(*self.algorithm.masks(), in_observation)
            interface = source.observations, source.actions, source.horizon, masking, self.settings.stationary
            policies = [Policy(each, *interface, source.origin) for each in self.algorithm.actor.networks()]
            for run, policy in enumerate(policies):
                policy.draws.start(stream(self.settings.seed, Stream.ACTING, updates, run))
            self._snapshot = updates, policies
        return self._snapshot[1]

    def log_table(self, run: int = 0) -> Tensor:
        """Return a run's log-probabilities, `[stage, action, state]`, for a known model."""
        return log_table(self.policies[run], self.source.require_solution().model)

    def exact(self, run: int = 0) -> dict[str, Any] | None:
        """Return a run's exact figures, if the model is known."""
        return self.source.exact(self.policies[run])

    def summary(self) -> dict[str, Any]:
        names = [each.name for each in self.source.constraints]
        start = {"start_from": self.settings.start_from, "kept_data": self.kept_data}
        return {
            **self.spent.counts(),
            "seconds": self.seconds,
            **self.source.figures(),
            **(start if self.settings.start_from else {}),
            "features": self.settings.features or getattr(self.settings, "pretrained", None),
            "kappa": self.algorithm.kappa,
            "multipliers": dict(zip(names, self.algorithm.dual.multipliers[0].tolist(), strict=True)),
            "training": dict(zip(names, map(asdict, self.records(0)), strict=True)),
            "exact": self.exact(),
            "certificate": self.certificate and self.certificate.to_dict(),
            **self.algorithm.figures(),
        }
