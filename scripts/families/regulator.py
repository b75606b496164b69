"""The family with continuous actions: a linear plant with a quadratic loss. It was fixed before any tuning."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.optimize import brentq

from rpgpd_torch import Constraint
from scripts.families.environments import Lens, Result
from scripts.families.instance import Instance, random_units

# The most that an axis can push, which is far more than the best policy does.
STRONGEST = 3.0
EVALUATION_EPISODES = 10_000


@dataclass(frozen=True)
class Regulator:
    """x ← drift · x + control · push + noise · N(0, I), from x ~ N(0, I).

    The reward is −‖x‖² after the step, and `effort` is ‖push‖², each in its unit.

    Attributes:
        scales: `[axis]`, the units in which the environment takes a push.
    """

    horizon: int
    drift: np.ndarray
    control: np.ndarray
    noise: float
    scales: np.ndarray
    units: np.ndarray
    lens: Lens

    def advance(self, rng: np.random.Generator, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the next states, the rewards and the efforts, for one state or many."""
        pushes = actions / self.scales
        states = states @ self.drift.T + pushes @ self.control.T + self.noise * rng.standard_normal(states.shape)
        return states, -self.units[0] * np.vecdot(states, states), self.units[1] * np.vecdot(pushes, pushes)

    def observe(self, rng: np.random.Generator, states: np.ndarray) -> np.ndarray:
        idle = 2 * rng.random((*states.shape[:-1], self.lens.idle)) - 1
        return self.lens(np.concatenate([states, idle], axis=-1))

    def best_gains(self, price: float) -> list[np.ndarray]:
        """Return each stage's K, where push = −K x minimises the loss plus `price` · effort. By Riccati's equation."""
        identity, gains = np.eye(len(self.drift)), []
        later = 0 * identity
        for _ in range(self.horizon):
            weight = identity + later
            curvature = price * identity + self.control.T @ weight @ self.control
            gains.append(np.linalg.solve(curvature, self.control.T @ weight @ self.drift))
            later = self.drift.T @ weight @ (self.drift - self.control @ gains[-1])
        return gains[::-1]

    def totals(self, gains: list[np.ndarray]) -> np.ndarray:
        """Return the exact return and effort of a linear policy whose pushes have no bound."""
        covariance, loss, effort = np.eye(len(self.drift)), 0.0, 0.0
        for gain in gains:
            closed = self.drift - self.control @ gain
            effort += np.trace(gain @ covariance @ gain.T)
            covariance = closed @ covariance @ closed.T + self.noise**2 * np.eye(len(closed))
            loss += np.trace(covariance)
        return self.units * [-loss, effort]

    def evaluate(self, policy: Any) -> np.ndarray:
        """Return a policy's mean totals over many episodes. Their standard errors are about 1%, or less."""
        rng, totals = np.random.default_rng(0), np.zeros(2)
        states, bounds = rng.standard_normal((EVALUATION_EPISODES, len(self.drift))), STRONGEST * self.scales
        for stage in range(self.horizon):
            gaussian = policy.distribution(list(self.observe(rng, states)), stage)
            actions = rng.normal(gaussian["mean"].cpu().numpy(), gaussian["deviation"].cpu().numpy())
            states, *signals = self.advance(rng, states, actions.clip(-bounds, bounds))
            totals += np.mean(signals, axis=1)
        return totals


class RegulatorEnv(gym.Env):
    def __init__(self, plant: Regulator) -> None:
        self.plant, bounds = plant, (STRONGEST * plant.scales).astype(np.float32)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (plant.lens.size,))
        self.action_space = gym.spaces.Box(-bounds, bounds)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = self.np_random.standard_normal(len(self.plant.drift))
        return self.plant.observe(self.np_random, self.state), {}

    def step(self, action: np.ndarray) -> Result:
        self.state, reward, effort = self.plant.advance(self.np_random, self.state, action)
        return self.plant.observe(self.np_random, self.state), float(reward), False, False, {"effort": effort}


def regulator(rng: np.random.Generator) -> Instance:
    """Bring 2 to 8 coupled positions to zero and hold them there, within a budget on the squared pushes.

    The optimum ignores the bounds on the pushes, so no policy can beat it. The trivial policy never pushes.
    """
    axes, horizon = int(rng.integers(2, 9)), int(rng.integers(30, 51))
    skew, turn = rng.normal(size=(axes, axes)), np.linalg.qr(rng.normal(size=(axes, axes))).Q
    drift = np.eye(axes) + 0.2 * (skew - skew.T) / np.sqrt(axes)
    drift *= rng.uniform(0.95, 1.02) / np.abs(np.linalg.eigvals(drift)).max()
    control, scales = turn * rng.uniform(0.5, 1.5, axes), 10 ** rng.uniform(-1, 2, axes)
    plant = Regulator(horizon, drift, control, rng.uniform(0.1, 0.3), scales, random_units(rng, 2), Lens(rng, axes))
    effort = rng.uniform(0.25, 0.6) * plant.totals(plant.best_gains(0.0))[1]
    price = brentq(lambda each: plant.totals(plant.best_gains(each))[1] - effort, 0, 1e4)
    trivial, optimal = (plant.totals(each)[0] for each in ([0 * drift] * horizon, plant.best_gains(price)))
    budget = Constraint("effort", at_most=effort)
    return Instance(partial(RegulatorEnv, plant), [budget], horizon, 1_000_000, plant.evaluate, trivial, optimal)
