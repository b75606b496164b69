"""Logs of the families, by loggers that were fixed before any run learnt from them.

The *sloppy rule* is the family's weak rule, with a uniformly random action at half of its steps. In `sparse`
that would never see a reward, so there the rule heads for the corner, whatever the wear.

`one-step` has a *biased logger* instead: the larger a case's first entry, the stronger the treatment that it tends to
get. A log has as many steps as the family's allowance.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import softmax

from rpgpd_torch import read_logs
from rpgpd_torch.data.logs import Logs
from scripts.families.instance import Instance
from scripts.families.rules import Mixture, greedy_rule, weak_rule

SLOPPINESS = 0.5

Chances = Callable[[np.ndarray, int], np.ndarray]


def logs_of(family: str, instance: Instance, seed: int, steps: int) -> Logs:
    env, random, rows, seen = instance.env(), np.random.default_rng(seed), list[tuple[Any, ...]](), []
    begin, episode = _logger(family, instance), 0
    env.reset(seed=seed)
    while len(rows) < steps:
        (observation, _), logger, episode = env.reset(), begin(), episode + 1
        for stage in range(instance.horizon):
            chances = logger(observation, stage)
            action = int(chances.cumsum()[:-1].searchsorted(random.random()))
            seen.append(observation)
            observation, reward, terminated, _, info = env.step(action)
            signals = (info[each.name] for each in instance.constraints)
            rows.append((episode, action, chances[action], reward, terminated, *signals))
            if terminated:
                break
    columns = ["episode", "action", "chance", "reward", "ended", *(each.name for each in instance.constraints)]
    entries = pd.DataFrame(np.array(seen)).add_prefix("x")
    names: dict[str, Any] = {name: name for name in ("episode", "action", "reward")}
    table = entries.join(pd.DataFrame(rows, columns=columns))
    return read_logs(table, observation=list(entries), probability="chance", terminated="ended", **names)


class OnVectors:
    """A policy from those logs, which takes the family's own observations."""

    def __init__(self, policy: Any) -> None:
        self.policy = policy

    def probs(self, observations: list[np.ndarray], stage: int) -> Any:
        return self.policy(torch.as_tensor(np.array(observations)), torch.full((len(observations),), stage))


def _logger(family: str, instance: Instance) -> Callable[[], Chances]:
    """Return what gives the logger of a new episode."""
    env: Any = instance.env()
    actions = int(env.action_space.n)
    if family == "one-step":
        first, strengths = env.views[:, 0, 0], np.linspace(-1, 1, actions)
        mean, deviation = first.mean(), first.std()
        return lambda: lambda observation, stage: softmax(strengths * (observation[0] - mean) / deviation)
    rule = greedy_rule(instance) if family == "sparse" else weak_rule(family, instance)
    sloppy = SLOPPINESS / actions + (1 - SLOPPINESS) * np.eye(actions)

    def begin() -> Chances:
        if not isinstance(rule, Mixture):
            return lambda observation, stage: sloppy[rule(observation)]
        drawn = rule()
        return lambda observation, stage: sloppy[drawn(observation, stage)]

    return begin
