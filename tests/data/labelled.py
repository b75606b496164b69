"""Labelled rows whose probabilities are known."""

import numpy as np
import pandas as pd
from scipy.special import expit

from rpgpd_torch import Constraint, read_rows
from rpgpd_torch.algorithms.rows import constants
from rpgpd_torch.tasks.digits import is_answer, is_right, is_wrong

ACTIONS = ["yes", "no", "defer"]


def drawn(count, seed=0):
    """`chance` is that of "yes". The score says less at site b, and `hint` tells the site under another name."""
    random = np.random.default_rng(seed)
    score, site = random.normal(size=count), random.choice(["a", "b"], count)
    chance = expit(np.where(site == "a", 2.5, 1.2) * score)
    label = np.where(random.random(count) < chance, "yes", "no")
    return pd.DataFrame({"score": score, "site": site, "hint": site == "a", "chance": chance, "label": label})


def read(table, observation=("score", "site"), **more):
    return read_rows(table, observation=observation, actions=ACTIONS, reward=is_right, **more)


def errors(budget, **more):
    return Constraint("wrong", at_most=budget, signal=is_wrong, per=is_answer, episode_range=(0, 1), **more)


def expected(policy, table):
    """Return each row's probability of a right answer, and of any."""
    yes, no, _ = policy.probs(table).numpy().T
    return yes * table.chance + no * (1 - table.chance), pd.Series(yes + no, table.index)


def hurry(monkeypatch):
    """Make the learner of rows so quick that it learns little, for a test of something else."""
    for name in ("FROZEN", "FINE_TUNED", "FROM_NOTHING", "LOGGED"):
        monkeypatch.setattr(constants, name, getattr(constants, name)._replace(updates=2, minibatches=(8, 8)))
    monkeypatch.setattr(constants, "DUAL_STEPS", 10)
