"""Moved."""

from typing import Any

from rpgpd_torch.sources import checked_env


def Resets(problem: Any) -> Any:
    return problem.env


def TrialEpisodes(problem: Any, *arguments: Any) -> Any:
    return checked_env.TrialEpisodes(*arguments)
