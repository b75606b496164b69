"""A help desk whose rates are known exactly, overall and in each region, as a simulator and as logs.

An episode is two tickets from one region. Each is easy or hard, and is answered (action 1) or handed over (action 0).
An answer earns 1, and may be wrong.
"""

from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

from rpgpd_torch import Certificate, Constraint, certify, read_logs
from scripts.records import Record

REGIONS = "north", "south"
SHARES = np.array([0.7, 0.3])
# The probability that an answer is wrong, `[region, is hard]`.
WRONG = np.array([[0.05, 0.35], [0.1, 0.6]])
TICKETS = 2
# It answers all but the south's hard tickets, by observation.
RULE = [1, 1, 1, 0]
NAMES: dict[str, Any] = {"observation": "ticket", "action": "answered", "reward": "earned", "probability": 0.5}

# The rows of `scripts.false_met`. Their names say what they have.
KINDS = "per", "by", "per-by", "logs-per", "logs-by", "logs-per-by"
CASES = [f"desk-{each}" for each in KINDS]
EPISODES = 250
ROWS = 1000


class Desk(gym.Env):
    """The observation is 2 · region + whether the ticket is hard. `labels` stand for the regions in `info`."""

    observation_space, action_space = gym.spaces.Discrete(4), gym.spaces.Discrete(2)

    def __init__(self, labels: tuple[Any, ...] = REGIONS) -> None:
        self.labels = labels

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self.region, self.left = int(self.np_random.random() > SHARES[0]), TICKETS
        return self._ticket(), {}

    def step(self, action: Any) -> tuple[int, float, bool, bool, dict[str, Any]]:
        is_wrong = self.np_random.random() < action * WRONG[self.region, self.is_hard]
        info = {"wrong": float(is_wrong), "answered": float(action), "region": self.labels[self.region]}
        self.left -= 1
        return self._ticket(), float(action), self.left == 0, False, info

    def _ticket(self) -> int:
        self.is_hard = int(self.np_random.random() < 0.5)
        return 2 * self.region + self.is_hard


def logged(random: np.random.Generator, rows: int) -> pd.DataFrame:
    """Return single tickets, of which a coin has answered half."""
    region, is_hard = 1 * (random.random(rows) > SHARES[0]), random.integers(2, size=rows)
    answered = random.integers(2, size=rows)
    wrong = random.random(rows) < answered * WRONG[region, is_hard]
    columns = {"ticket": 2 * region + is_hard, "region": np.array(REGIONS)[region], "answered": answered}
    return pd.DataFrame(columns | {"wrong": 1 * wrong, "earned": answered})


def exact(answers: Any, *, per: bool, by: bool) -> np.ndarray:
    """Return the wrong answers `per` answer or else for each ticket, `by` region or else in all.

    Args:
        answers: The probability of answering, for each observation.
    """
    answers = np.reshape(answers, (2, 2))
    wrong, counted = (answers * WRONG).mean(1), answers.mean(1) if per else np.ones(2)
    return wrong / counted if by else np.array([SHARES @ wrong / (SHARES @ counted)])


def rule(observation: Any) -> int:
    return RULE[observation["ticket"] if isinstance(observation, dict) else observation]


def judged(name: str, seed: int) -> tuple[Certificate, np.ndarray]:
    """Return the rule's certificate and the truth, whose worst group is a millionth over the budget."""
    per, by, on_logs = ("per" in name, "by" in name, "logs" in name)
    most = 1 if on_logs else TICKETS
    truth = exact(RULE, per=per, by=by) * (1 if per else most)
    keys: dict[str, Any] = {"per": "answered" if per else None, "by": "region" if by else None}
    wrong = Constraint("wrong", at_most=truth.max() - 1e-6, episode_range=(0, most), **keys)
    if not on_logs:
        return certify(rule, Desk, [wrong], horizon=TICKETS, episodes=EPISODES, seed=seed), truth
    table = logged(np.random.default_rng(seed), ROWS)
    return certify(rule, read_logs(table, **NAMES, held_out=1), [wrong]), truth


def measure(name: str, trials: int) -> Record:
    found = [judged(name, seed) for seed in range(trials)]
    sure = [(each, truth) for each, truth in found if each.guaranteed]
    return {
        "sound": True,
        "trials": trials,
        "guaranteed": len(sure),
        "false_met": sum(each.verdict == "met" for each, _ in sure),
        "truth_outside": sum(
            not all(one.lower <= value <= one.upper for one, value in zip(each.constraints, truth, strict=True))
            for each, truth in sure
        ),
    }
