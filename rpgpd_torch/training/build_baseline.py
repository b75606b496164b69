"""Giving a loop its baseline."""

from typing import Any

from rpgpd_torch.data.collector import EnvironmentCollector
from rpgpd_torch.errors import InputError
from rpgpd_torch.streams import Stream, stream
from rpgpd_torch.training.bank import Bank
from rpgpd_torch.training.baseline import Baseline
from rpgpd_torch.training.intake import Intake
from rpgpd_torch.training.loop import Loop
from rpgpd_torch.training.problem import Problem
from rpgpd_torch.training.sampling import TrainingSampler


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
    return Baseline(controller, TrainingSampler(problem, seed), collector, store, bank, is_imitated, problem.checked)
