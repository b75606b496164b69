"""The environments that a learner plays, and the map that hides their states."""

import random
from bisect import bisect
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy import sparse

from scripts.families.model import Model

Result = tuple[np.ndarray, float, bool, bool, dict[str, Any]]


class Lens:
    """A random smooth map from a state's coordinates and some idle inputs to an observation.

    Every entry mixes all the inputs, and has an offset and a scale of its own. The linear part has full rank, so
    nothing is lost and an unbounded state stays unbounded.
    """

    def __init__(self, rng: np.random.Generator, coordinates: int) -> None:
        self.idle = int(rng.integers(2, 5))
        inputs = coordinates + self.idle
        self.size = inputs + 4
        self.linear = np.linalg.qr(rng.normal(size=(self.size, inputs))).Q.T
        self.bent = rng.normal(size=(inputs, self.size)) / np.sqrt(inputs)
        self.phases, self.offsets = rng.normal(size=(2, self.size))
        self.scales = 10 ** rng.uniform(-1, 2, self.size)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        mixed = inputs @ self.linear + 0.5 * np.tanh(inputs @ self.bent + self.phases)
        return (self.scales * (mixed + self.offsets)).astype(np.float32)


def random_views(rng: np.random.Generator, coordinates: np.ndarray, count: int) -> np.ndarray:
    """Return `[state, count, entry]`: each state seen with `count` draws of the idle inputs."""
    lens = Lens(rng, coordinates.shape[1])
    standard = (coordinates - coordinates.mean(0)) / coordinates.std(0)
    idle = rng.uniform(-1, 1, (len(coordinates), count, lens.idle))
    return lens(np.concatenate([standard[:, None].repeat(count, 1), idle], axis=2))


def smooth(rng: np.random.Generator, points: np.ndarray, count: int) -> np.ndarray:
    """Return `count` random smooth functions at `points`, `[point, count]`, each with mean 0 and deviation 1."""
    standard = (points - points.mean(0)) / points.std(0) / np.sqrt(points.shape[1])
    values = np.sin(standard @ rng.normal(size=(points.shape[1], 8)) + rng.uniform(0, 2 * np.pi, 8))
    values = values @ rng.normal(size=(8, count))
    return (values - values.mean(0)) / values.std(0)


class Seeded(gym.Env):
    """Draws from Python's generator, which is several times faster than NumPy's for one number at a time."""

    def __init__(self, entries: int, actions: int) -> None:
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (entries,))
        self.action_space = gym.spaces.Discrete(actions)
        self.random = random.Random()

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        if seed is not None:
            self.random.seed(seed)
        return self.start(), {}

    def start(self) -> np.ndarray:
        raise NotImplementedError


class Outcome(NamedTuple):
    """One way that a step can go. `following` is None if it ends the episode; `signals` start with the reward."""

    chance: float
    following: int | None
    signals: Sequence[float]


class Chain:
    """A problem with few states, given by the outcomes of each state and action. Episodes begin in `start`.

    Args:
        units: What each signal is multiplied by.
    """

    def __init__(
        self,
        outcomes: Callable[[int, int], list[Outcome]],
        shape: tuple[int, int, int],
        start: int,
        names: Sequence[str],
        units: np.ndarray,
    ) -> None:
        """`shape` is the number of stages, states and actions."""
        horizon, states, self.actions = shape
        transitions, means = np.zeros((states * self.actions, states)), np.zeros((states * self.actions, len(units)))
        self.start, self.thresholds, self.results = start, [], []
        for pair in range(states * self.actions):
            listed, results = outcomes(*divmod(pair, self.actions)), []
            for chance, following, signals in listed:
                reward, *others = paid = (units * signals).tolist()
                means[pair] += chance * np.array(paid)
                if following is not None:
                    transitions[pair, following] += chance
                results.append((following, reward, dict(zip(names, others, strict=True))))
            self.thresholds.append(list(accumulate(each.chance for each in listed))[:-1])
            self.results.append(results)
        initial = np.eye(states)[start]
        self.model = Model(horizon, initial, sparse.csr_array(transitions), means.reshape(states, self.actions, -1))


class ChainEnv(Seeded):
    """Plays a `Chain`, showing one of the state's `views` at each step."""

    def __init__(self, chain: Chain, views: np.ndarray) -> None:
        super().__init__(views.shape[2], chain.actions)
        self.chain, self.views, self.count = chain, views, views.shape[1]

    def start(self) -> np.ndarray:
        self.state = self.chain.start
        return self._observe()

    def step(self, action: int) -> Result:
        chain = self.chain
        pair = self.state * chain.actions + action
        following, reward, info = chain.results[pair][bisect(chain.thresholds[pair], self.random.random())]
        if following is not None:
            self.state = following
        return self._observe(), reward, following is None, False, dict(info)

    def _observe(self) -> np.ndarray:
        return self.views[self.state, int(self.random.random() * self.count)]


class PopulationEnv(Seeded):
    """One decision about a random member of a population. The reward is noisy, and `harm` is all or nothing.

    Args:
        means: `[member, action, signal]`.
        noise: The reward's standard deviation.
        harm: The size of a harm.
    """

    def __init__(self, views: np.ndarray, means: np.ndarray, noise: float, harm: float) -> None:
        super().__init__(views.shape[2], means.shape[1])
        self.views, self.means, self.noise, self.harm = views, means, noise, harm

    def start(self) -> np.ndarray:
        self.member = self.random.randrange(len(self.views))
        return self.views[self.member, 0]

    def step(self, action: int) -> Result:
        reward, expected_harm = self.means[self.member, action].tolist()
        harm = self.harm * (self.harm * self.random.random() < expected_harm)
        return self.views[self.member, 0], self.random.gauss(reward, self.noise), True, False, {"harm": harm}


class Plant(NamedTuple):
    """x ← growth · x + push + N(0, 1), from x ~ N(0, 1). The reward is −x², and `effort` is push², each in its unit.

    Attributes:
        idle: `[view, input]`, the values that the idle inputs can take.
    """

    growth: float
    pushes: list[float]
    units: list[float]
    lens: Lens
    idle: list[list[float]]

    def inputs(self, position: float, view: int) -> np.ndarray:
        return np.array([position / 2, *self.idle[view]])


class PlantEnv(Seeded):
    def __init__(self, plant: Plant) -> None:
        super().__init__(plant.lens.size, len(plant.pushes))
        self.plant = plant

    def start(self) -> np.ndarray:
        self.position = self.random.gauss()
        return self._observe()

    def step(self, action: int) -> Result:
        plant, push = self.plant, self.plant.pushes[action]
        reward = -plant.units[0] * self.position**2
        self.position = plant.growth * self.position + push + self.random.gauss()
        return self._observe(), reward, False, False, {"effort": plant.units[1] * push**2}

    def _observe(self) -> np.ndarray:
        view = int(self.random.random() * len(self.plant.idle))
        return self.plant.lens(self.plant.inputs(self.position, view))
