"""Rolling out episodes in an environment under its checks, and whether a trial's were a sample of its episodes."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from scipy import stats

from rpgpd_torch.certification.bounds import sample_means
from rpgpd_torch.certification.certificate import Certificate, Comparison
from rpgpd_torch.certification.trial import Evidence, Outcomes, PairedBaseline, Trial
from rpgpd_torch.checks.audit import Audit
from rpgpd_torch.checks.few_rows import FEW_ROWS, number_of_rows
from rpgpd_torch.checks.findings import FIRSTS_UNKNOWN, NOT_WHOLE, ORDERED, SHORT_FIRSTS, EnvironmentWarning
from rpgpd_torch.checks.order import depends_on_order
from rpgpd_torch.checks.recall import MEMORY, OwnController
from rpgpd_torch.checks.replays import MOST_STAGES
from rpgpd_torch.config.schema import Settings
from rpgpd_torch.envs.actors import Actor, Batch, Controller, Failure, Replay, Request, UniformRule
from rpgpd_torch.envs.adapters import autoreset_mode, is_batched_simulator, resets_itself
from rpgpd_torch.envs.reach import is_own
from rpgpd_torch.envs.sampler import Accounts, Pool, Sampler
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
# A trial's first episodes keep their observations, to be searched for repeats, if those fit in this many bytes.
KEPT_BYTES = 250_000_000

UNSURE_GAIN = "the bounds on the gain are approximate, since {}"
ONE_SAMPLE = (
    "the {:,} copies of a reset may share a random draw, so they count as one sample, and the trial had {:,}. If they "
    "share none, say independent_copies=True: each episode is then a sample, and the bounds are narrower"
)


class CheckedEnv:
    """The copies of an environment, with what steps them and what the checks have shown of them.

    Attributes:
        pool, runner: Roll out in this process, and where the settings say.
        sample: One of the environments. It may have been closed.
        copies: The size of a vector environment that is stepped as a whole; else 0.
        checked: With `overspend`, the episodes that the checks have played, without their observations.
        warm_up: Whether a batched simulator's first episodes after a reset are passed over, since it shortens them.
        resets_examined: How many resets have had their first episodes compared with the second.
        are_seeded_apart: Whether the copies are ordinary environments, with only a library's code around them.
    """

    def __init__(self, pool: Pool, sample: Any, time: Horizon, settings: Settings, accounts: Accounts) -> None:
        self.pool, self.sample, self.time, self.settings, self.accounts = pool, sample, time, settings, accounts
        self.runner = RemotePool(pool, settings) if settings.workers else pool
        self.audit = Audit(self.runner, self._add_check)
        self.copies = pool.source.copies if pool.source.kind == "vector" else 0
        self.checked: list[Episodes] = []
        self.warm_up, self.resets_examined = False, 0
        self.is_batched = bool(self.copies) and is_batched_simulator(sample)
        has_own_code = any(is_own(type(each).__module__) for each in layers(sample))
        self.are_seeded_apart = not (self.is_batched or has_own_code)

    def _add_check(self, batch: Batch) -> None:
        self.accounts.add_check(batch)
        if self.settings.overspend and len(batch.episodes.lengths):
            self.checked.append(_without_observations(batch.episodes))

    def per_reset(self, actor: Actor) -> int:
        """Return how many episodes of this actor a reset starts."""
        return self.pool.spec.at_once(actor, max(self.copies, 1))

    def per_sample(self, actor: Actor) -> int:
        """Return how many episodes are one sample. No trial could rule out a rare draw that the copies share."""
        are_independent = self.are_seeded_apart and self.audit.findings.seeded
        return 1 if self.settings.independent_copies or are_independent else self.per_reset(actor)

    def compare_firsts(self, actor: Actor, episodes: int = MOST_COMPARED) -> None:
        """See whether a copy's first episode is shorter than the one that the simulator itself starts after it."""
        if self.warm_up or not self.is_batched or autoreset_mode(self.sample) == AutoresetMode.DISABLED:
            return
        sampler = CheckedSampler(self, stream(self.settings.seed, Stream.CHECKING, self.resets_examined))
        copies, request = self.per_reset(actor), Request(actor, keep=False, chain=True)
        sampler.warns, resets = False, -(-min(max(episodes, FEWEST_COMPARED), MOST_COMPARED) // copies)
        played = Episodes.join([sampler.attempt(request, 2 * copies).episodes for _ in range(resets)])
        self.resets_examined += resets
        if played.slots is not None and firsts_are_shorter(played.lengths, ~played.terminated, played.slots[:, 1] == 0):
            self.warm_up = resets_itself(self.sample)
            if self.warm_up:
                self.audit.findings.note(SHORT_FIRSTS)
            else:
                self.audit.findings.doubt(FIRSTS_UNKNOWN)

    def random_totals(self, episodes: int, check_features: Callable[[], object]) -> np.ndarray:
        """Return those of a uniformly random policy. What would void a certificate is an error here, not a warning."""
        sampler, spec = CheckedSampler(self, np.random.SeedSequence(0), may_fail=0.0), self.pool.spec
        with warnings.catch_warnings(action="ignore", category=EnvironmentWarning), self.audit.use(MOST_STAGES):
            check_features()
            self.compare_firsts(UniformRule(spec.actions), episodes)
            played = sampler.attempt(Request(UniformRule(spec.actions), warm_up=self.warm_up), episodes).episodes
        if doubts := self.audit.findings.doubts:
            raise InputError("\n".join(f"{each}." for each in doubts))
        if not isinstance(spec.observations, Indexer):
            _require_within_bounds(spec.observations, np.concatenate([played.observations, played.last_observations]))
        return spec.lowering.totals(played, played.signals)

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


def _without_observations(episodes: Episodes) -> Episodes:
    return replace(episodes, observations=episodes.observations[:0].copy())


def _require_within_bounds(rows: Rows, observations: np.ndarray) -> None:
    """Training lets a number stray from its Box, since a network can take it. It is still a sign of a mistake."""
    for leaf in rows.leaves:
        if leaf.is_box:
            values = leaf.part_of(observations)
            with np.errstate(over="ignore"):
                low, high = leaf.space.low.astype(rows.dtype), leaf.space.high.astype(rows.dtype)
            for row, *entry in np.argwhere((values < low) | (values > high))[:1].tolist():
                raise InputError(
                    f"{leaf.name}{entry} was {values[row, *entry]:g}, outside its space, which allows "
                    f"{low[*entry]:g} to {high[*entry]:g}. Widen the space, or clip the observation."
                )


class CheckedSampler(Sampler):
    """Tells the checks what its episodes show, and counts their steps as the checks'."""

    def __init__(self, env: CheckedEnv, seed: np.random.SeedSequence, may_fail: float = TRIAL_FAILURES) -> None:
        super().__init__(env.runner, env.pool.spec.lowering.columns, seed, max(may_fail, env.settings.skip_failures))
        self.env, self.accounts = env, env.accounts

    def run(self, request: Request) -> Batch:
        batch, time, findings = super().run(request), self.env.time, self.env.audit.findings
        self._record(request, batch)
        self.runner.spec.lowering.see_episodes(batch.episodes, batch.groups)
        for doubt in sorted(batch.doubts):
            findings.doubt(doubt)
        # An environment that is made by its id has had its time limit taken off.
        should_end = time.source != "given" and not isinstance(self.runner.source.make, Registered)
        if batch.cut and should_end and not request.stages:
            findings.doubt(NOT_WHOLE.format(time))
        findings.announce()
        return batch

    def _record(self, request: Request, batch: Batch) -> None:
        self.accounts.add_check(batch)


class TrainingSampler(CheckedSampler):
    """If a vector environment times out its first episodes at different stages, it has them compared, once."""

    def __init__(self, env: CheckedEnv, seed: np.random.SeedSequence) -> None:
        super().__init__(env, seed, may_fail=0.0)
        self.has_compared = False

    def attempt(self, request: Request, episodes: int) -> Batch:
        request = request._replace(warm_up=self.env.warm_up, excused=frozenset(self.accounts.stopped_by))
        batch = super().attempt(request, episodes)
        if (slots := batch.episodes.slots) is not None and not isinstance(request.actor, Controller):
            timed_out = batch.episodes.lengths[~batch.episodes.terminated & (slots[:, 1] == 0)]
            if len(np.unique(timed_out)) > 1 and not self.has_compared:
                self.has_compared = True
                self.env.compare_firsts(request.actor)
        return batch

    def error(self, failure: Failure) -> Exception:
        self.accounts.stopped_by.append(failure.seed)
        advice = "Raise skip_failures" if self.may_fail else "Set skip_failures=0.01"
        return extended(
            super().error(failure),
            "If you resume the run, it goes on from its last checkpoint and skips this episode should it fail again. "
            f"{advice} to skip up to that share of all episodes.",
        )

    def _record(self, request: Request, batch: Batch) -> None:
        self.accounts.idle_steps += batch.steps - len(batch.episodes.signals)
        if batch.failed <= request.patience:
            self.accounts.skipped_episodes += int(batch.lost.sum())
            self.accounts.add_failures(batch, "training")


class TrialSampler(CheckedSampler):
    """Keeps its first and its latest batch in `ends`, to be replayed."""

    def __init__(self, env: CheckedEnv, seed: np.random.SeedSequence) -> None:
        super().__init__(env, seed)
        self.runner = env.runner if env.audit.findings.seeded else env.pool
        self.ends: list[tuple[Request, Batch]] = []

    def _record(self, request: Request, batch: Batch) -> None:
        self.accounts.trial_steps += batch.steps
        self.accounts.add_failures(batch, "a trial")
        if len(batch.episodes.lengths):
            self.ends[1:] = [(request, replace(batch, episodes=_without_observations(batch.episodes)))]


class TrialEpisodes:
    """The episodes of one side of a trial.

    A vector environment plays all its copies at each reset. Those that a look does not need wait for the next.

    Args:
        per_sample: How many consecutive episodes count as one sample. A baseline that plays one copy at a time plays
            one episode of the same reset, which stands for them all.
    """

    def __init__(self, env: CheckedEnv, actor: Actor, seed: np.random.SeedSequence, per_sample: int = 1) -> None:
        self.env, self.actor, self.per_sample, self.findings = env, actor, per_sample, env.audit.findings
        self.sampler, self.at_once = TrialSampler(env, seed), max(env.per_reset(actor), per_sample)
        self.sampler.stride = self.at_once // env.per_reset(actor)
        # Copies that ignore the seed cannot be shown to leave each other alone, and a number that builds up would be
        # spread thinly over many.
        width = 1 if self.findings.counters or not self.findings.seeded else None
        self.request = Request(actor, width=width, warm_up=env.warm_up)
        self.totals, self.lengths, self.used = np.empty((0, 1 + len(self.sampler.constraints))), np.arange(0), 0
        self.lowest, self.highest = (np.full(self.totals.shape[1], each) for each in (np.inf, -np.inf))
        self.first_failure, self.cut = "", False
        self.drawn_from: int | None = None

    def roll_out(self, episodes: int) -> Outcomes:
        """Return the next episodes. One that failed keeps its place, with totals of NaN."""
        if (missing := self.used + episodes - len(self.totals)) > 0:
            self._add((missing + -missing % self.at_once) // self.sampler.stride)
        taken, self.used = slice(self.used, self.used + episodes), self.used + episodes
        return Outcomes(self.totals[taken], self.lowest, self.highest, int(self.lengths[taken].sum()))

    def are_confirmed(self) -> bool:
        """Return False if the trial must be played anew, in a way that its episodes have shown to be right."""
        env, findings = self.env, self.findings
        is_confirmed = all(env.audit.confirms(*each, self.sampler.run) for each in self.sampler.ends)
        if findings.doubts or not is_confirmed:
            return bool(findings.doubts)
        if self.sampler.constraints and self.lengths.min() < env.time.steps:
            env.compare_firsts(self.actor, self.used)
        # Where the horizon stops a first episode, it stands in for the second, which favours those that last.
        if self.request.warm_up and self.cut:
            findings.doubt(FIRSTS_UNKNOWN)
        return self.request.warm_up == env.warm_up

    def are_independent(self) -> bool:
        """Test what cannot be replayed. Return False if the trial must be played anew, with a reset as one sample."""
        env, findings = self.env, self.findings
        if (env.copies or not findings.seeded) and not findings.doubts and (name := self._ordered()):
            env.are_seeded_apart = False
            if env.per_sample(self.actor) > self.per_sample:
                return False
            findings.doubt(ORDERED.format(name))
        return True

    def doubt(self) -> str | None:
        """Say why a user's controller may not have played independent episodes. The environment's doubts come first."""
        if not isinstance(self.actor, OwnController):
            return None
        if doubt := self.actor.doubt(partial(self._replays, self.actor)):
            return doubt
        return MEMORY.format(self.actor.name) if not self.findings.doubts and self._ordered() else None

    def notes(self, whose: str) -> list[str]:
        notes = []
        if failed := np.isnan(self.totals[: self.used : self.sampler.stride, 0]).sum():
            first = self.first_failure
            notes.append(f"{failed:,} of {whose} episodes failed, and count as the worst total. The first: {first}")
        return notes + (self.actor.notes if isinstance(self.actor, Controller) else [])

    def _ordered(self) -> str | None:
        """Return the first signal whose totals depend on the order of the episodes."""
        names = ["the reward", *(f"'{each.name}'" for each in self.sampler.constraints)]
        may_alternate = self.env.pool.source.kind != "separate"
        for name, column in zip(names, self.totals[np.isfinite(self.totals[:, 0])].T, strict=True):
            if depends_on_order(sample_means(column, self.per_sample), may_alternate=may_alternate):
                return name
        return None

    def _replays(self, controller: Controller) -> list[Replay]:
        def again(seed: int, stages: int | None) -> np.ndarray:
            request = Request(controller.repeatable(np.array([seed])), stages=stages)
            return CheckedSampler(self.env, np.random.SeedSequence(seed)).attempt(request, 1).episodes.actions

        return [Replay(first, partial(again, seed)) for seed in range(REPLAYS) if len(first := again(seed, None))]

    def _add(self, episodes: int) -> None:
        spec = self.env.pool.spec
        fits = episodes * spec.horizon * spec.observations.width * spec.observations.dtype().itemsize <= KEPT_BYTES
        keep = fits and not (len(self.totals) or isinstance(spec.observations, Indexer))
        batch = self.sampler.attempt(self.request._replace(keep=keep), episodes)
        played, whole = batch.episodes, ~batch.lost
        totals, lengths = np.full((episodes, self.totals.shape[1]), np.nan), np.zeros(episodes, int)
        if whole.any():
            totals[whole], lengths[whole] = spec.lowering.totals(played, played.signals), played.lengths
            self.lowest = np.minimum(self.lowest, played.signals.min(0))
            self.highest = np.maximum(self.highest, played.signals.max(0))
            if keep:
                self.drawn_from = number_of_rows(played.select(np.arange(0, whole.sum(), self.per_sample)))
        elif not np.isfinite(self.totals).any():
            raise self.sampler.error(batch.failures[0])
        self.totals = np.concatenate([self.totals, totals.repeat(self.sampler.stride, axis=0)])
        self.lengths = np.concatenate([self.lengths, lengths.repeat(self.sampler.stride)])
        self.first_failure = self.first_failure or "".join(map(str, batch.failures[:1])).rstrip(".")
        self.cut |= batch.cut


def _with_remarks(certificate: Certificate, ours: TrialEpisodes, theirs: TrialEpisodes | None) -> Evidence:
    """Add what was seen of whoever played. A baseline's faults put only the gain in doubt."""
    doubts, their_doubt = list(certificate.doubts), None
    if doubt := ours.doubt():
        doubts.append(doubt)
    notes = ours.notes("the")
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
