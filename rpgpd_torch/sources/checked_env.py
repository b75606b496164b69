"""Rolling out episodes in an environment under its checks, and whether a trial's were a sample of its episodes."""

import copy
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from gymnasium.vector import AutoresetMode
from scipy import stats

from rpgpd_torch.certification.bounds import sample_means
from rpgpd_torch.certification.certificate import Certificate, Comparison
from rpgpd_torch.certification.trial import Evidence, Outcomes, PairedBaseline, Trial
from rpgpd_torch.checks.audit import Audit, TrialBatch
from rpgpd_torch.checks.few_rows import FEW_ROWS, number_of_rows
from rpgpd_torch.checks.order import depends_on_order
from rpgpd_torch.checks.recall import MEMORY, OwnController
from rpgpd_torch.checks.replays import MOST_STAGES
from rpgpd_torch.config.schema import Settings
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.actors import Actor, Controller, Failure, Replay, Request, Status, UniformRule, copies_at_once
from rpgpd_torch.envs.adapters import autoreset_mode, is_batched_simulator, resets_itself
from rpgpd_torch.envs.findings import FIRSTS_UNKNOWN, ORDERED, SHORT_FIRSTS, EnvironmentWarning
from rpgpd_torch.envs.reach import is_own
from rpgpd_torch.envs.sampler import Accounts, Pool, Runner, Sampler
from rpgpd_torch.envs.wrappers import Horizon, Registered, layers
from rpgpd_torch.episodes import Episodes
from rpgpd_torch.errors import InputError, extended
from rpgpd_torch.sources.workers import RemotePool
from rpgpd_torch.spaces.observations import Indexer, Rows
from rpgpd_torch.streams import Stream, stream

# Beyond this share of failed episodes, or `skip_failures` if that is more, a trial or a check stops with their error.
TRIAL_FAILURES = 0.05
# The fewest and the most first episodes after a reset that are compared with second ones.
FEWEST_COMPARED = 64
MOST_COMPARED = 256
# A sound simulator's first episodes are passed over with about this probability, which costs it time.
FALSE_ALARM = 5e-4
# How many episodes are played again in the environment, for a controller that looks into it.
REPLAYS = 8
# The episodes that are begun to find the groups. One of 1% is missed once in 20,000 runs, and one of 0.3% once in 20.
FIRST_STEPS = 1000
# A trial's first episodes keep their observations, to be searched for repeats, if those fit in this many bytes.
KEPT_BYTES = 250_000_000

NOT_WHOLE = (
    "episodes go on beyond the horizon of {0.steps}, which was taken from the {0.source}, so only their beginnings are "
    "played. Give the horizon: the most steps in an episode"
)
UNSURE_GAIN = "the bounds on the gain are approximate, since {}"
ONE_SAMPLE = (
    "the {:,} copies of a reset may share a random draw, so they count as one sample, and the trial had {:,}. If they "
    "share none, say independent_copies=True: each episode is then a sample, and the bounds are narrower"
)


@dataclass(eq=False)
class CheckedEnv:
    """The copies of an environment, with what steps them and what the checks have shown of them.

    Attributes:
        pool: Plays in this process.
        constraints: All the signals that are read: the `columns` of a `Lowering`.
        sample: One of the environments. It may have been closed.
        checked: With `overspend`, the episodes that the checks have played, without their observations.
        warm_up: Whether a batched simulator's first episodes after a reset are passed over, since it shortens them.
        has_uneven_firsts: Whether training has seen such episodes time out at different stages.
        resets_examined: How many resets have had their first episodes compared with the second.
        are_seeded_apart: Whether the copies are ordinary environments, with only a library's code around them.
    """

    pool: Pool
    sample: Any
    time: Horizon
    constraints: Sequence[Constraint]
    settings: Settings
    accounts: Accounts
    checked: list[Episodes]
    warm_up: bool = False
    has_uneven_firsts: bool = False
    resets_examined: int = 0

    def __post_init__(self) -> None:
        self.is_vector = self.pool.source.kind == "vector"
        self.is_batched = self.is_vector and is_batched_simulator(self.sample)
        has_own_code = any(is_own(type(each).__module__) for each in layers(self.sample))
        self.are_seeded_apart = not (self.is_batched or has_own_code)

    @cached_property
    def runner(self) -> Runner:
        """Plays where the settings say: in this process, or on workers."""
        settings = self.settings
        if not settings.workers:
            return self.pool
        return RemotePool(self.pool, settings.engine, settings.workers, settings.ray_address, bool(settings.overspend))

    @cached_property
    def audit(self) -> Audit:
        return Audit(self.runner, self._add_check)

    def _add_check(self, played: Episodes, status: Status) -> None:
        self.accounts.add_check(played, status)
        if self.settings.overspend and len(played.lengths):
            self.checked.append(replace(played, observations=played.observations[:0].copy()))

    def in_use(self, stages: int = MOST_STAGES) -> AbstractContextManager[None]:
        """Check that many stages of the environment around training or a trial, and then release copies and workers."""
        return self.audit.use(min(stages, self.time.steps, MOST_STAGES))

    @property
    def copies(self) -> int:
        """The size of a vector environment that is stepped as a whole; else 0."""
        return self.pool.source.copies if self.is_vector else 0

    def per_reset(self, rule: Actor) -> int:
        """Return how many episodes of this actor a reset starts."""
        return copies_at_once(rule, self.pool.spec.at_once(max(self.copies, 1)), self.time.steps)

    def per_sample(self, rule: Actor) -> int:
        """Return how many episodes are one sample. No trial could rule out a rare draw that the copies share."""
        are_independent = self.are_seeded_apart and self.audit.findings.seeded
        return 1 if self.settings.independent_copies or are_independent else self.per_reset(rule)

    def compare_firsts(self, rule: Actor, episodes: int = MOST_COMPARED) -> None:
        """See whether a copy's first episode is shorter than the one that the simulator itself starts after it."""
        copies = self.per_reset(rule)
        if self.warm_up or not self.is_batched or autoreset_mode(self.sample) == AutoresetMode.DISABLED:
            return
        seed = stream(self.settings.seed, Stream.CHECKING, self.resets_examined)
        sampler, request = CheckedSampler(self, seed, self.accounts.add_check), Request(keep=False, chain=True)
        sampler.warns, resets = False, -(-min(max(episodes, FEWEST_COMPARED), MOST_COMPARED) // copies)
        played = Episodes.join([sampler.attempt(rule, 2 * copies, request)[0] for _ in range(resets)])
        self.resets_examined += resets
        if played.slots is not None and firsts_are_shorter(played.lengths, ~played.terminated, played.slots[:, 1] == 0):
            self.warm_up = resets_itself(self.sample)
            if self.warm_up:
                self.audit.findings.note(SHORT_FIRSTS)
            else:
                self.audit.findings.doubt(FIRSTS_UNKNOWN)

    def random_totals(self, episodes: int, check_features: Callable[[], object]) -> np.ndarray:
        """Return those of a uniformly random policy. What would void a certificate is an error here, not a warning."""
        sampler = CheckedSampler(self, np.random.SeedSequence(0), self.accounts.add_check, may_fail=0.0)
        rule, rows = UniformRule(self.pool.spec.actions), self.pool.spec.observations
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EnvironmentWarning)
            with self.in_use():
                check_features()
                self.compare_firsts(rule, episodes)
                played, _ = sampler.attempt(rule, episodes, Request(warm_up=self.warm_up))
        if doubts := self.audit.findings.doubts:
            raise InputError("\n".join(f"{each}." for each in doubts))
        if not isinstance(rows, Indexer):
            _require_within_bounds(rows, np.concatenate([played.observations, played.last_observations]))
        return self.pool.spec.lowering.totals(played, played.signals)

    def find_groups(self) -> None:
        """Play the first step of many episodes, which shows their groups."""
        seed = stream(self.settings.seed, Stream.GROUPS)
        sampler, rule = CheckedSampler(self, seed, self.accounts.add_check), UniformRule(self.pool.spec.actions)
        sampler.attempt(rule, FIRST_STEPS, Request(keep=False, stages=1))

    def evidence(self, actor: Actor, baseline: Controller | None, trial: Trial) -> Evidence:
        """Play a trial, and again if its episodes show that the environment must be played in another way."""
        if baseline and self.per_reset(actor) < self.copies:
            baseline.alone = True  # Its episodes are then those of the same copies.
        reward_range = self.settings.reward_range
        while True:
            per_sample, same_seed = self.per_sample(actor), copy.deepcopy(trial.draws)
            ours, theirs, paired = TrialEpisodes(self, actor, trial.draws, per_sample), None, None
            if baseline:
                theirs = TrialEpisodes(self, baseline, same_seed, per_sample)
                paired = PairedBaseline(theirs.roll_out, Comparison(baseline.name, reward_range))
            certificate = trial.run(ours.roll_out, self.pool.spec, reward_range, per_sample, paired)
            if ours.are_confirmed() and (theirs is None or theirs.are_confirmed()) and ours.are_independent():
                return _with_remarks(certificate, ours, theirs)


def firsts_are_shorter(lengths: np.ndarray, truncated: np.ndarray, is_first: np.ndarray) -> bool:
    """Whether the first episodes after a reset end sooner than later ones, or are more often timed out early."""
    early = truncated & (lengths < lengths.max())
    return bool(is_first.any() and not is_first.all()) and any(
        np.ptp(each) and stats.mannwhitneyu(each[is_first], each[~is_first], alternative="greater").pvalue < FALSE_ALARM
        for each in (-lengths, 1 * early)
    )


def _require_within_bounds(rows: Rows, observations: np.ndarray) -> None:
    """Training lets a number stray from its Box, since a network can take it. It is still a sign of a mistake."""
    for leaf, part in zip(rows.leaves, rows.split(torch.from_numpy(observations)), strict=True):
        if leaf.is_box:
            with np.errstate(over="ignore"):
                values, low, high = part.numpy(), leaf.space.low.astype(rows.dtype), leaf.space.high.astype(rows.dtype)
            for row, *entry in np.argwhere((values < low) | (values > high))[:1].tolist():
                raise InputError(
                    f"{leaf.name}{entry} was {values[row, *entry]:g}, outside its space, which allows "
                    f"{low[*entry]:g} to {high[*entry]:g}. Widen the space, or clip the observation."
                )


class CheckedSampler(Sampler):
    """Tells the checks what its episodes show. `record` is one of the methods of its `Accounts`."""

    def __init__(
        self,
        env: CheckedEnv,
        seed: np.random.SeedSequence,
        record: Callable[[Episodes, Status], None],
        may_fail: float = TRIAL_FAILURES,
    ) -> None:
        super().__init__(env.runner, env.constraints, seed, max(may_fail, env.settings.skip_failures))
        self.env, self.record = env, record

    def _roll_out(
        self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None, request: Request
    ) -> tuple[Episodes, Status]:
        time, findings = self.env.time, self.env.audit.findings
        played, status = self.runner.roll_out(rule, seeds, draws, request)
        self.record(played, status)
        self.runner.spec.lowering.see_episodes(played, status.groups)
        for doubt in sorted(status.doubts):
            findings.doubt(doubt)
        # An environment that is made by its id has had its time limit taken off.
        should_end = time.source != "given" and not isinstance(self.runner.source.make, Registered)
        if status.cut and should_end and not request.stages:
            findings.doubt(NOT_WHOLE.format(time))
        findings.announce()
        return played, status


class TrainingSampler(CheckedSampler):
    """It notes whether a vector environment times out its first episodes at different stages."""

    def __init__(self, env: CheckedEnv, seed: np.random.SeedSequence) -> None:
        super().__init__(env, seed, env.accounts.add_training, may_fail=0.0)

    def _roll_out(
        self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None, request: Request
    ) -> tuple[Episodes, Status]:
        self.excused.update(self.env.accounts.stopped_by)
        request = request._replace(warm_up=self.env.warm_up, excused=frozenset(self.excused))
        played, status = super()._roll_out(rule, seeds, draws, request)
        if played.slots is not None:
            timed_out = played.lengths[~played.terminated & (played.slots[:, 1] == 0)]
            self.env.has_uneven_firsts |= len(np.unique(timed_out)) > 1
        return played, status

    def error(self, failure: Failure) -> Exception:
        self.env.accounts.stopped_by.append(failure.seed)
        advice = "Raise skip_failures" if self.may_fail else "Set skip_failures=0.01"
        return extended(
            super().error(failure),
            "If you resume the run, it goes on from its last checkpoint and skips this episode should it fail again. "
            f"{advice} to skip up to that share of all episodes.",
        )


class TrialSampler(CheckedSampler):
    """Keeps in `ends` the first and the latest episodes in full.

    One copy plays where that is safer: copies that ignore the seed cannot be shown to leave each other alone, and a
    number that builds up would be spread thinly over many.
    """

    def __init__(self, env: CheckedEnv, seed: np.random.SeedSequence) -> None:
        super().__init__(env, seed, env.accounts.add_trial)
        findings = env.audit.findings
        self.runner = env.runner if findings.seeded else env.pool
        self.width = 1 if findings.counters or not findings.seeded else None
        self.ends: list[TrialBatch] = []

    def _roll_out(
        self, rule: Actor, seeds: np.ndarray, draws: np.ndarray | None, request: Request
    ) -> tuple[Episodes, Status]:
        given = rule.actions if isinstance(rule, Controller) else None
        roll_out = partial(super()._roll_out, rule, seeds, draws, request._replace(width=self.width))
        played, status = roll_out()
        if len(played.lengths):
            bare = replace(played, observations=played.observations[:0].copy())
            self.ends[1:] = [TrialBatch(seeds[~status.lost], bare, lambda: roll_out()[0], given)]
        return played, status


class TrialEpisodes:
    """The episodes of one side of a trial.

    A vector environment plays all its copies at each reset. Those that a look does not need wait for the next.

    Args:
        per_sample: How many consecutive episodes count as one sample. A baseline that plays one copy at a time plays
            one episode of the same reset, which stands for them all.
    """

    def __init__(self, env: CheckedEnv, rule: Actor, seed: np.random.SeedSequence, per_sample: int = 1) -> None:
        self.env, self.rule, self.per_sample = env, rule, per_sample
        self.sampler, self.at_once = TrialSampler(env, seed), max(env.per_reset(rule), per_sample)
        self.sampler.stride = self.at_once // env.per_reset(rule)
        self.totals, self.lengths, self.used = np.empty((0, 1 + len(env.constraints))), np.arange(0), 0
        self.lowest, self.highest = (np.full(self.totals.shape[1], each) for each in (np.inf, -np.inf))
        self.first_failure, self.cut, self.warm_up = "", False, env.warm_up
        self.drawn_from: int | None = None

    def roll_out(self, episodes: int) -> Outcomes:
        """Return the next episodes. One that failed keeps its place, with totals of NaN."""
        if (missing := self.used + episodes - len(self.totals)) > 0:
            self._add((missing + -missing % self.at_once) // self.sampler.stride)
        taken, self.used = slice(self.used, self.used + episodes), self.used + episodes
        return Outcomes(self.totals[taken], self.lowest, self.highest, int(self.lengths[taken].sum()))

    def are_confirmed(self) -> bool:
        """Return False if the trial must be played anew, in a way that its episodes have shown to be right."""
        env, findings = self.env, self.env.audit.findings
        is_confirmed = env.audit.confirms(self.sampler.ends)
        if findings.doubts or not is_confirmed:
            return bool(findings.doubts)
        if env.constraints and self.lengths.min() < env.time.steps:
            env.compare_firsts(self.rule, self.used)
        # Where the horizon stops a first episode, it stands in for the second, which favours those that last.
        if self.warm_up and self.cut:
            findings.doubt(FIRSTS_UNKNOWN)
        return self.warm_up == env.warm_up

    def are_independent(self) -> bool:
        """Test what cannot be replayed. Return False if the trial must be played anew, with a reset as one sample."""
        env, findings = self.env, self.env.audit.findings
        if (env.copies or not findings.seeded) and not findings.doubts and (name := self._ordered()):
            env.are_seeded_apart = False
            if env.per_sample(self.rule) > self.per_sample:
                return False
            findings.doubt(ORDERED.format(name))
        return True

    def doubt(self) -> str | None:
        """Say why a user's controller may not have played independent episodes. The environment's doubts come first."""
        if not isinstance(self.rule, OwnController):
            return None
        if doubt := self.rule.doubt(partial(self._replays, self.rule)):
            return doubt
        return MEMORY.format(self.rule.name) if not self.env.audit.findings.doubts and self._ordered() else None

    def notes(self, whose: str = "the") -> list[str]:
        notes = list(self.rule.notes) if isinstance(self.rule, Controller) else []
        if failed := np.isnan(self.totals[: self.used : self.sampler.stride, 0]).sum():
            failure = self.first_failure
            notes.insert(
                0, f"{failed:,} of {whose} episodes failed, and count as the worst total. The first: {failure}"
            )
        return notes

    def _ordered(self) -> str | None:
        """Return the first signal whose totals depend on the order of the episodes."""
        names = ["the reward", *(f"'{each.name}'" for each in self.env.constraints)]
        may_alternate = self.env.pool.source.kind != "separate"
        for name, column in zip(names, self.totals[np.isfinite(self.totals[:, 0])].T, strict=True):
            if depends_on_order(sample_means(column, self.per_sample), may_alternate=may_alternate):
                return name
        return None

    def _replays(self, controller: Controller) -> list[Replay]:
        def again(seed: int, stages: int | None) -> np.ndarray:
            sampler = CheckedSampler(self.env, np.random.SeedSequence(seed), self.env.accounts.add_check)
            return sampler.attempt(controller.repeatable(np.array([seed])), 1, Request(stages=stages))[0].actions

        return [Replay(first, partial(again, seed)) for seed in range(REPLAYS) if len(first := again(seed, None))]

    def _add(self, episodes: int) -> None:
        spec = self.env.pool.spec
        fits = episodes * spec.horizon * spec.observations.width * spec.observations.dtype().itemsize <= KEPT_BYTES
        keep = fits and not (len(self.totals) or isinstance(spec.observations, Indexer))
        played, status = self.sampler.attempt(self.rule, episodes, Request(keep=keep, warm_up=self.warm_up))
        if keep and len(played.lengths):
            self.drawn_from = number_of_rows(played.select(np.arange(0, len(played.lengths), self.per_sample)))
        if status.lost.all() and not np.isfinite(self.totals).any():
            raise self.sampler.error(status.failures[0])
        totals, lengths = np.full((episodes, self.totals.shape[1]), np.nan), np.zeros(episodes, int)
        if len(played.lengths):
            totals[~status.lost], lengths[~status.lost] = (
                self.env.pool.spec.lowering.totals(played, played.signals),
                played.lengths,
            )
            self.lowest = np.minimum(self.lowest, played.signals.min(0))
            self.highest = np.maximum(self.highest, played.signals.max(0))
        self.totals = np.concatenate([self.totals, totals.repeat(self.sampler.stride, axis=0)])
        self.lengths = np.concatenate([self.lengths, lengths.repeat(self.sampler.stride)])
        self.first_failure = self.first_failure or "".join(map(str, status.failures[:1])).rstrip(".")
        self.cut |= status.cut


def _with_remarks(certificate: Certificate, ours: TrialEpisodes, theirs: TrialEpisodes | None) -> Evidence:
    """Add what was seen of whoever played. A baseline's faults put only the gain in doubt."""
    doubts, notes, their_doubt = list(certificate.doubts), [], None
    if doubt := ours.doubt():
        doubts.append(doubt)
    notes += ours.notes()
    if ours.drawn_from:
        notes.append(FEW_ROWS.format(ours.drawn_from))
    if ours.per_sample > 1 and any(each.verdict == "undecided" for each in certificate.constraints):
        notes.append(ONE_SAMPLE.format(ours.per_sample, certificate.episodes // ours.per_sample))
    if theirs:
        if their_doubt := theirs.doubt():
            notes.append(UNSURE_GAIN.format(their_doubt))
        notes += theirs.notes("the baseline's")
    subject = {"episodes_per_sample": ours.per_sample, "resets_examined": ours.env.resets_examined}
    return Evidence(replace(certificate, doubts=tuple(doubts), notes=tuple(notes)), subject, bool(their_doubt))
