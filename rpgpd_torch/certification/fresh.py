"""Moved."""

from typing import Any

from rpgpd_torch.sources import runner


def Resets(problem: Any) -> Any:
    return problem.runner


def TrialEpisodes(problem: Any, *arguments: Any) -> Any:
    return runner.TrialEpisodes(*arguments)
