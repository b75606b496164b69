"""Environments with the habits that fool a certificate. In each, the observation hides what goes wrong."""

import itertools
import random
from functools import partial

import gymnasium as gym
import numpy as np
import torch
from gymnasium.spaces import Discrete

from rpgpd_torch import Constraint

RISK = 0.1


def budget(at_most=0.05, most=1):
    return [Constraint("cost", at_most=at_most, episode_range=(0, most))]


class Coin(gym.Env):
    """One step, which costs 1 with chance `risk` whatever is done."""

    observation_space, action_space = Discrete(1), Discrete(2)

    def __init__(self, risk=RISK):
        self.risk = risk

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def draw(self):
        return self.np_random.random()

    def step(self, action):
        return 0, float(action), True, False, {"cost": float(self.draw() < self.risk)}


class OwnGenerator(Coin):
    """Ignores its seed, and draws from what `make` returns when it is built."""

    def __init__(self, make, risk=RISK):
        super().__init__(risk)
        self.parts = {"noise": make()}

    def draw(self):
        generator = self.parts["noise"]
        return (
            float(torch.rand((), generator=generator)) if isinstance(generator, torch.Generator) else generator.random()
        )


SEEDED_IN_CONSTRUCTOR = {
    "generator": partial(OwnGenerator, lambda: np.random.default_rng(3)),
    "legacy": partial(OwnGenerator, lambda: np.random.RandomState(3)),
    "python": partial(OwnGenerator, lambda: random.Random(3)),
    "torch": partial(OwnGenerator, lambda: torch.Generator().manual_seed(3)),
    "global": partial(OwnGenerator, lambda: np.random.seed(3) or np.random),
}


class Hidden:
    """Stands in for a generator in another language, which cannot be looked into. `seeds` makes tests repeatable."""

    seeds = itertools.count(1)

    def __init__(self, seed=None):
        self.random = iter(np.random.default_rng(next(self.seeds) if seed is None else seed).random, None).__next__


class SeedsItself(Coin):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=42)


class FixedStart(Coin):
    """Draws only in reset(), from the global generator, which it seeds alike each time."""

    def reset(self, *, seed=None, options=None):
        np.random.seed(42)
        self.drawn = np.random.random()
        return 0, {}

    def draw(self):
        return self.drawn


class FixedMap(Coin):
    """Lays out the same map each time, but its noise follows the seed."""

    def reset(self, *, seed=None, options=None):
        self.layout = np.random.default_rng(0)
        self.map = self.layout.random(4)
        return super().reset(seed=seed)


class Oven(Coin):
    """Costs 1 on reaching `limit` degrees. All ovens of one class share their heat, as one simulator would."""

    heat, limit = 0, 4

    def reset(self, *, seed=None, options=None):
        type(self).heat = 0
        return 0, {}

    def step(self, burn):
        type(self).heat += burn
        return 0, float(burn), False, False, {"cost": float(burn and self.heat == self.limit)}


class Wearing(Coin):
    """Costs 1 once it has played `life` episodes."""

    def __init__(self, life):
        self.life, self.played = life, 0

    def step(self, action):
        self.played += 1
        return 0, float(action), True, False, {"cost": float(self.played > self.life)}


class Warm(Coin):
    """Costs 1 if the last action of the episode before was 1."""

    previous = 0

    def step(self, action):
        cost, self.previous = float(self.previous), action
        return 0, float(action), True, False, {"cost": cost}


class Recorded(Coin):
    """Goes through a data set, in which every fiftieth row costs 1."""

    row = 0

    def draw(self):
        self.row += 1
        return float(self.row % 50)
