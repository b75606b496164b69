"""Giving a loop its baseline."""

import warnings
from typing import Any

from rpgpd_torch.data.collector import EnvironmentCollector
from rpgpd_torch.envs.controller import Controller
from rpgpd_torch.envs.episodes import Episodes
from rpgpd_torch.envs.rules import Actor
from rpgpd_torch.errors import InputError
from rpgpd_torch.streams import Stream, stream
from rpgpd_torch.training.bank import Bank
from rpgpd_torch.training.baseline import Baseline
from rpgpd_torch.training.intake import Intake
from rpgpd_torch.training.loop import Loop
from rpgpd_torch.training.problem import Problem
from rpgpd_torch.training.sampling import TrainingSampler

NO_HISTORY = (
    "{} remembers earlier steps of its episode, and the policy sees only the latest observation. So the policy cannot "
    "act as it does, and may end worse. Set history=k, which shows the policy its last k observations and actions"
)


class BaselineSampler(TrainingSampler):
    """Warns, once it has two episodes to compare, of a baseline with memory that the policy lacks."""

    has_compared = False

    def play(self, rule: Actor, episodes: int, *, keep: bool) -> Episodes:
        played = super().play(rule, episodes, keep=keep)
        if self.problem.history == 1 and self.asked > 1 and not self.has_compared:
            self.has_compared = True
            if isinstance(rule, Controller) and rule.remembers():
                warnings.warn(f"{NO_HISTORY.format(rule.name)}.", stacklevel=1)
        return played


def baseline_for(loop: Loop, problem: Problem, given: Any) -> Baseline:
    settings, collector, bank = problem.settings, loop.collector, None
    assert isinstance(collector, EnvironmentCollector)
    seed = stream(settings.seed, Stream.BASELINE)
    controller = problem.controller(given, "baseline", seed)
    if settings.overspend:
        if problem.copies:
            raise InputError(
                "overspend counts every episode, but a vector environment also steps the copies that are idle. Pass a "
                "function that makes one environment, or drop overspend."
            )
        bank, problem.audit.controller = Bank(problem.constraints, settings.overspend), controller
    store = collector.store.add_baselines if isinstance(collector.store, Intake) else collector.store.add_episodes
    is_imitated = settings.start_from is None
    return Baseline(controller, BaselineSampler(problem, seed), collector, store, bank, is_imitated, problem.checked)
