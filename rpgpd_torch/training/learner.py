"""A loop with everything that belongs to its run: the problem, the allowance in hand, and what was spent."""

import time
import warnings
from collections.abc import Callable, Generator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor, nn

from rpgpd_torch.actor.network import NetworkActor
from rpgpd_torch.certificate.certificate import Certificate
from rpgpd_torch.certificate.certify import Experience
from rpgpd_torch.certificate.miss import Advice
from rpgpd_torch.critic.function_classes import FunctionClass
from rpgpd_torch.errors import InputError
from rpgpd_torch.features.description import OwnFeatures
from rpgpd_torch.features.encoder import Custom
from rpgpd_torch.features.items import ItemMap, Items, OwnMap
from rpgpd_torch.network.precision import drowned_axes
from rpgpd_torch.policy.policy import Masking, Policy, log_table
from rpgpd_torch.settings.resolved import TableSettings
from rpgpd_torch.settings.schema import Amount, CertificateConfig, Settings
from rpgpd_torch.spaces.masks import holds_mask
from rpgpd_torch.streams import Stream, borrowed_global_state, stream, trial_stream
from rpgpd_torch.table.simulator import Simulator
from rpgpd_torch.training.allowance import Allowance, Spent
from rpgpd_torch.training.build_baseline import baseline_for
from rpgpd_torch.training.build_network import build_network_loop
from rpgpd_torch.training.build_table import build_table_loop
from rpgpd_torch.training.certification import Certifier, Trial, check_features, exact_probs
from rpgpd_torch.training.costs import TrainingCosts
from rpgpd_torch.training.defaults import resolve
from rpgpd_torch.training.device import choose_device
from rpgpd_torch.training.features import choose_features
from rpgpd_torch.training.logs_loop import LogsLoop
from rpgpd_torch.training.metrics import Metrics, gather_metrics
from rpgpd_torch.training.network_loop import NetworkLoop
from rpgpd_torch.training.problem import Problem
from rpgpd_torch.training.progress import Progress
from rpgpd_torch.training.sampling import TrainingSampler
from rpgpd_torch.training.spaces import require_learnable
from rpgpd_torch.training.table_loop import TableLoop

TOO_WIDE = (
    "on the continuous axes {}, the action varies little more than its noise, which is 1% of the interval. If the "
    "bounds are far wider than is of use, narrow them with action_range"
)
TEXT_IS_CUT = (
    "{cut:,} of the {texts:,} texts so far are cut to {max_tokens:,} tokens, on the {side}. The longest has "
    "{longest:,}. The policy does not see the rest. Shorten the texts, raise max_tokens if you set it, or use a model "
    "that reads more."
)

AnyLoop = TableLoop | NetworkLoop | LogsLoop


@dataclass(frozen=True)
class OwnCode:
    """The user's objects that the settings of these names stand for, if any.

    Attributes:
        stored_items: The description of the `action_map` whose weights the run will be given.
    """

    features: OwnFeatures | None = None
    function_class: Callable[[int], FunctionClass] | None = None
    baseline: Any = None
    action_features: str | np.ndarray | None = None
    action_map: OwnMap | None = None
    stored_items: dict[str, Any] | None = None


class Learner:
    """Builds the loop, and trains and certifies with it. It writes nothing.

    Args:
        encoder: The description of a resumed run's encoder.

    Attributes:
        given: The settings as they were given. `settings` has their defaults filled in.
        spent_before: What had been spent when the latest allowance began.
        kept_data: Whether the data of the run that this one started from was kept. None without such a run.
    """

    def __init__(
        self, problem: Problem, given: Settings, runs: int, own: OwnCode, encoder: dict[str, Any] | None = None
    ) -> None:
        self.problem, self.given, self.runs, self.baseline = problem, given, runs, own.baseline
        self.own, self.has_told_of_cuts = own, False
        self.device = choose_device(given.device, problem.table_size and runs * problem.table_size, own.features)
        require_learnable(problem.actions, problem.action_space, given)
        self.settings = resolve(given, problem)
        if own.baseline is not None and (runs > 1 or self.settings.paper):
            raise InputError(
                f"{'a batch of runs' if runs > 1 else 'method=paper'} takes no baseline. Drop one of the two."
            )
        if runs > 1 and problem.source is not None:
            raise InputError("runs above 1 need frozen features, and a FiniteCMDP or simulate=True with a known model.")
        seed = stream(self.settings.seed, Stream.TRAINING)
        self.sampler = None if problem.source is None else TrainingSampler(problem, seed)
        self.loop, self.certifier = self._build_loop(own, encoder, seed), Certifier(problem, self.device)
        if own.baseline is not None:
            self.loop.baseline = baseline_for(self.loop, problem, own.baseline)
        self.costs = TrainingCosts(runs, self.loop.dual.budgets.signs, aims=not self.settings.paper)
        self.spent_before, self.seconds, self.trials = Spent(), 0.0, 0
        self.certificate: Certificate | None = None
        self.kept_data: bool | None = None
        self._snapshot: tuple[int, list[Policy]] | None = None

    def _build_loop(self, own: OwnCode, encoder: dict[str, Any] | None, seed: np.random.SeedSequence) -> AnyLoop:
        problem, settings, sampler = self.problem, self.settings, self.sampler
        if isinstance(settings, TableSettings):
            source = sampler or Simulator(problem.require_model().to(self.device), seed)
            return build_table_loop(problem, settings, source, self.runs, self.device)
        assert sampler is not None
        with borrowed_global_state(stream(settings.seed, Stream.WEIGHTS)):
            features = choose_features(problem.observations, settings, own.features, encoder)
            items = None
            if own.action_features is not None:
                items = ItemMap(Items(problem.observations, own.action_features), own.action_map, own.stored_items)
            return build_network_loop(problem, settings, sampler, features, own.function_class, self.device, items)

    @property
    def spent(self) -> Spent:
        return self.loop.spent

    def allow_more(self, amount: Amount) -> Allowance:
        allowance = self._allowance(amount, self.spent)
        self.spent_before = replace(self.spent)
        return allowance

    def allow_up_to(self, total: Amount) -> Allowance:
        """Go on with the latest allowance, until the run has spent `total` in all."""
        for unit, size in total.given().items():
            if size < (spent := getattr(self.spent, unit)):
                raise InputError(
                    f"{unit} is the run's new total, and it has already spent {spent:,}. Give more than that."
                )
        more = {unit: max(size - getattr(self.spent_before, unit), 1) for unit, size in total.given().items()}
        return self._allowance(Amount(**more), self.spent_before)

    def _allowance(self, amount: Amount, spent: Spent) -> Allowance:
        """A network with discrete actions gets no head start from a baseline: only its bonus leads away from that."""
        problem, settings = self.problem, self.settings
        from_baseline = settings.baseline and (problem.tabular or problem.actions.continuous)
        return Allowance.of(amount, spent, settings, problem.copies, bool(settings.start_from or from_baseline))

    def train(self, allowance: Allowance) -> Generator[Metrics]:
        """Yield each update's metrics, until the allowance is spent or the reader calls their `stop`."""
        if not allowance.affordable(self.spent):
            return
        problem, has_compared = self.problem, False
        with problem.in_use(problem.stages_to_check(allowance.most_steps)):
            if not problem.tabular:
                check_features(self.policies[0], problem)
            began = time.perf_counter()
            for figures in self.loop.run(allowance):
                seconds = time.perf_counter() - began
                metrics = gather_metrics(figures, self.loop.dual.multipliers, self.spent, allowance, seconds)
                errors = metrics.actor_error + metrics.critic_error
                if not (errors + metrics.entropy + metrics.multipliers.sum()).isfinite().all():
                    raise InputError(
                        f"update {metrics.updates} gave NaN. The features returned NaN, a signal is too large for "
                        "floating point, or a step size or learning rate is too high."
                    )
                if self.sampler is not None and self.sampler.is_uneven and not has_compared:
                    has_compared = True
                    self.certifier.resets.compare_firsts(self.loop.actor.rule())
                self._write_back()
                self._tell_of_cuts()
                self.costs.add(metrics)
                self.certificate = None
                self.seconds += time.perf_counter() - began
                yield metrics
                if metrics.stopped:
                    break
                began = time.perf_counter()
        if self.loop.baseline and not allowance.affordable(self.spent):
            self.loop.baseline.warn_if_alone(self.spent.episodes)

    def _write_back(self) -> None:
        """A module in half precision is trained in place too: it takes the rounded weights of its float32 copy."""
        actor = self.loop.actor
        if not isinstance(actor, NetworkActor):
            return
        encoder, items = actor.features.encoder, actor.head.items
        if isinstance(self.own.features, nn.Module) and isinstance(encoder, Custom) and encoder.treatment.widened:
            self.own.features.load_state_dict(encoder.module.state_dict())
        if isinstance(self.own.action_map, nn.Module) and items and items.treatment.widened:
            self.own.action_map.load_state_dict(items.first.state_dict())

    def _cut_text(self) -> dict[str, Any] | None:
        """Return how much of training's text a Hugging Face model could not read."""
        return None if isinstance(self.loop, TableLoop) else self.loop.replay.coder.cut_text()

    def _tell_of_cuts(self) -> None:
        if not self.has_told_of_cuts and (figures := self._cut_text()) and figures["cut"]:
            self.has_told_of_cuts = True
            warnings.warn(TEXT_IS_CUT.format(**figures), stacklevel=1)

    @property
    def policies(self) -> list[Policy]:
        """A frozen copy of each run's policy."""
        problem, updates = self.problem, self.spent.updates
        if self._snapshot is None or self._snapshot[0] != updates:
            replay, in_observation = self.loop.replay, problem.use_masks and holds_mask(problem.observations.space)
            masking = Masking(replay.masked, replay.needs_masks, in_observation)
            interface = problem.observations, problem.actions, problem.horizon, masking, self.settings.stationary
            policies = [Policy(each, *interface, problem.origin) for each in self.loop.actor.networks()]
            for run, policy in enumerate(policies):
                policy.draws.start(stream(self.settings.seed, Stream.ACTING, updates, run))
            self._snapshot = updates, policies
        return self._snapshot[1]

    def log_table(self, run: int = 0) -> Tensor:
        """Return a run's log-probabilities, `[stage, action, state]`, for a known model."""
        return log_table(self.policies[run], self.problem.require_solution().model)

    def exact(self, run: int = 0) -> dict[str, Any] | None:
        """Return a run's exact figures, if the model is known."""
        solution = self.problem.solution
        return solution.assess(exact_probs(self.policies[run], self.problem)) if solution else None

    def certify(
        self, request: CertificateConfig, run: int, seed: int | None, progress: Progress, advice: Advice
    ) -> Certificate:
        """Without a `seed`, each trial plays episodes of its own."""
        self.trials += 1
        draws = trial_stream(self.settings.seed, self.trials, seed)
        training = Experience(self.spent.episodes, self.spent.steps, self.costs.records(run))
        policy, actor = self.policies[run], self.loop.actor
        cached = isinstance(actor, NetworkActor) and actor.features.has_front
        certificate = self.certifier.certify(
            policy, Trial(draws, request, training, progress, advice, self.baseline, cached)
        )
        self.certificate = replace(certificate, attempt=self.trials, notes=(*certificate.notes, *self._too_wide()))
        return self.certificate

    def _too_wide(self) -> list[str]:
        loop = self.loop
        if not isinstance(loop, NetworkLoop) or self.problem.actions.shares:
            return []
        axes = drowned_axes(loop.learner.actor, loop.learner.replay)
        return [TOO_WIDE.format(axes)] * bool(axes)

    def summary(self) -> dict[str, Any]:
        names = [each.name for each in self.problem.constraints]
        return {
            **self.spent.counts(),
            "seconds": self.seconds,
            **self.problem.accounts.figures(),
            **(
                {"start_from": self.settings.start_from, "kept_data": self.kept_data}
                if self.settings.start_from
                else {}
            ),
            **(self.loop.baseline.figures() if self.loop.baseline else {}),
            "features": self.settings.features or getattr(self.settings, "pretrained", None),
            **({"cut_text": cut_text} if (cut_text := self._cut_text()) else {}),
            "kappa": self.loop.kappa,
            "multipliers": dict(zip(names, self.loop.dual.multipliers[0].tolist(), strict=True)),
            "training": dict(zip(names, map(asdict, self.costs.records(0)), strict=True)),
            "exact": self.exact(),
            "certificate": self.certificate and self.certificate.to_dict(),
        }
