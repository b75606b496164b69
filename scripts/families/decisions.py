"""The families that choose among items, remember, and split a whole. They were fixed before any tuning."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from scipy import special
from scipy.optimize import brentq, minimize_scalar

from rpgpd_torch import Constraint, Simplex
from rpgpd_torch.spaces.simplex import nearest_shares
from scripts.families.environments import Result, random_views, smooth
from scripts.families.instance import Instance, random_units

ITEMS, CUSTOMERS, MARKETS, CUE_VIEWS = 5000, 2000, 2000, 4


class Visits(gym.Env):
    """Each step shows one of the `views`, drawn afresh. `outcome` takes a generator, its number and the action."""

    def __init__(self, views: np.ndarray, actions: gym.Space, outcome: Callable[..., np.ndarray], name: str) -> None:
        self.views, self.action_space, self.outcome, self.name = views, actions, outcome, name
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, views.shape[1:])

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        return self._next(), {}

    def step(self, action: Any) -> Result:
        reward, cost = self.outcome(self.np_random, self.shown, action).tolist()
        return self._next(), reward, False, False, {self.name: cost}

    def _next(self) -> np.ndarray:
        self.shown = self.np_random.integers(len(self.views))
        return self.views[self.shown].copy()


def catalogue(rng: np.random.Generator) -> Instance:
    """Offer a customer one item. Its appeal depends on both, and is noisy. Better items are sent back more often.

    Evaluation sums over every customer and item. The trivial policy offers any item at random.
    """
    tastes, traits = rng.normal(size=(CUSTOMERS, rng.integers(3, 7))), rng.normal(size=(ITEMS, rng.integers(4, 9)))
    likes, (quality, fragility, *styles) = smooth(rng, tastes, 4), smooth(rng, traits, 5).T
    appeal = quality + likes[:, :3] @ styles / np.sqrt(3)
    returns = special.expit(-2.5 + 0.7 * quality + 0.7 * fragility + 0.5 * likes[:, 3:])
    units, noise, views = random_units(rng, 2), rng.uniform(0.5, 1.5), random_views(rng, tastes, 1)[:, 0]

    def evaluate(policy: Any) -> np.ndarray:
        probs = policy.probs(list(views), 0).cpu().numpy()
        return units * [(probs * each).sum(1).mean() for each in (appeal, returns)]

    budget = rng.uniform(0.3, 0.6) * returns[np.arange(CUSTOMERS), appeal.argmax(1)].mean()
    optimal = _dual_value(lambda price: (appeal - price * returns).max(1).mean() + price * budget)
    outcome = partial(_offer, appeal.astype(np.float32), returns.astype(np.float32), noise, units)
    env = partial(Visits, views, gym.spaces.Discrete(ITEMS), outcome, "returns")
    limit = Constraint("returns", at_most=budget * units[1], episode_range=(0, units[1]))
    described = {"action_features": random_views(rng, traits, 1)[:, 0]}
    return Instance(env, [limit], 1, 100_000, evaluate, units[0] * appeal.mean(), units[0] * optimal, None, described)


def _offer(
    appeal: np.ndarray, returns: np.ndarray, noise: float, units: np.ndarray, rng: Any, customer: int, item: int
) -> np.ndarray:
    return units * (appeal[customer, item] + noise * rng.normal(), rng.random() < returns[customer, item])


class Line(gym.Env):
    """Shows the kind of the part that enters the line. The action works on the one that entered `lag` steps ago."""

    def __init__(self, views: np.ndarray, means: np.ndarray, lag: int, noise: float) -> None:
        self.views, self.means, self.lag, self.noise = views, means, lag, noise
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, views.shape[2:])
        self.action_space = gym.spaces.Discrete(means.shape[1])

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.kinds: list[int] = []
        self.setting = 0
        return self._enter(), {}

    def step(self, action: int) -> Result:
        reward, wear = 0.0, 0.0
        if len(self.kinds) > self.lag:
            reward, wear = self.means[self.kinds[-1 - self.lag], action, int(action != self.setting)].tolist()
            reward += self.noise * self.np_random.normal()
        self.setting = action
        return self._enter(), reward, False, False, {"wear": wear}

    def _enter(self) -> np.ndarray:
        kind, view = self.np_random.integers(self.views.shape[:2]).tolist()
        self.kinds.append(kind)
        return self.views[kind, view].copy()


def memory(rng: np.random.Generator) -> Instance:
    """A tool is set for a part that was seen one or two steps ago. Resetting it wears it, and its setting is unseen.

    The optimum is by backward induction on the parts in the line and the setting. The trivial policy is the best
    without memory: a part tells it nothing, so that is the best mixture of fixed sequences. A policy is evaluated on
    100,000 episodes, to a standard error of about 0.2% of the way.
    """
    horizon, lag, kinds, tools = int(rng.integers(12, 25)), int(rng.integers(1, 3)), 5, 4
    units, views = random_units(rng, 2), random_views(rng, rng.normal(size=(kinds, 2)), CUE_VIEWS)
    # [kind, tool, is reset, signal]. Tool 0 rests.
    means = np.zeros((kinds, tools, 2, 2))
    means[:, 1:, :, 0] = (0.3 + rng.normal(size=(kinds, tools - 1)))[..., None]
    means[:, 1:, :, 1] = rng.uniform(0.2, 0.6, (kinds, tools - 1, 1)) + np.array([0, rng.uniform(0.3, 0.8)])
    by_setting = means[:, np.arange(tools), 1 - np.eye(tools, dtype=int)]  # [kind, setting, tool, signal]

    def best(price: float, sees: bool) -> np.ndarray:
        """Return the totals of the best policy at that price. A state is the kinds in the line, and the setting."""
        later = np.zeros((*[kinds] * (lag + 1), tools, 2))
        now = (by_setting if sees else by_setting.mean(0, keepdims=True)).reshape(-1, *[1] * lag, tools, tools, 2)
        for stage in reversed(range(horizon)):
            values = (stage >= lag) * now + later.mean(lag)[None, ..., None, :, :]
            values = np.broadcast_to(values, (*later.shape[:-1], tools, 2))
            later = np.take_along_axis(values, (values @ [1, -price]).argmax(-1)[..., None, None], -2)[..., 0, :]
        return later[..., 0, :].reshape(-1, 2).mean(0)

    def evaluate(policy: Any) -> np.ndarray:
        return units * _on_the_line(policy, views, by_setting, horizon, lag)

    budget = rng.uniform(0.35, 0.7) * best(0.0, True)[1]

    def most(sees: bool) -> float:
        return units[0] * _dual_value(lambda price: best(price, sees) @ [1, -price] + price * budget)

    limit = Constraint("wear", at_most=budget * units[1], episode_range=(0, horizon * means[..., 1].max() * units[1]))
    env = partial(Line, views, means * units, lag, 0.5 * units[0])
    return Instance(env, [limit], horizon, 150_000, evaluate, most(False), most(True), None, {"history": 4})


def _on_the_line(policy: Any, views: np.ndarray, by_setting: np.ndarray, horizon: int, lag: int) -> np.ndarray:
    """Play many episodes at once, and count each step's expected signals."""
    rng, count, window, totals = np.random.default_rng(0), 100_000, policy.history, np.zeros(2)
    kinds, shown = (rng.integers(size, size=(horizon, count)) for size in views.shape[:2])
    actions = np.zeros((horizon + 1, count), int)  # The last row is the setting at the start.
    for stage in range(horizon):
        steps = np.arange(stage + 1 - window, stage + 1).clip(0)
        seen = torch.as_tensor(views[kinds[steps].T, shown[steps].T])
        past = torch.as_tensor(policy.window.inputs(actions[steps[:-1]].T[..., None], np.full(count, stage)))
        with torch.no_grad():
            probs = policy(seen, torch.full((count,), stage), past=past).double().numpy()
        actions[stage] = (probs.cumsum(1)[:, :-1] < rng.random((count, 1))).sum(1)
        if stage >= lag:
            totals += np.einsum("na,nas->s", probs, by_setting[kinds[stage - lag], actions[stage - 1]]) / count
    return totals


def shares(rng: np.random.Generator) -> Instance:
    """Split a load among 3 to 10 plants, whose yields follow the market and diminish. The best ones emit the most.

    A share x earns yield · x - curvature · x², with noise. Evaluation is over every market, with 50 draws of the
    policy in each. The trivial policy splits evenly.
    """
    plants, horizon, units = int(rng.integers(3, 11)), int(rng.integers(5, 21)), random_units(rng, 2)
    markets, merit = rng.normal(size=(MARKETS, rng.integers(2, 6))), rng.uniform(0, 1, plants)
    yields, curvature = 1 + 0.5 * merit + 0.5 * smooth(rng, markets, plants), rng.uniform(0.5, 1.5, plants)
    emissions = 0.1 + (merit + rng.uniform(0, 0.5, plants)) ** 2
    views, signals = random_views(rng, markets, 1)[:, 0], partial(_of_shares, yields, curvature, emissions)

    def best(price: float) -> np.ndarray:
        """Return the mean signals of the best split. It levels the plants' marginal gains, as water does."""
        gains = yields - price * emissions
        low, high = gains.min(1, keepdims=True) - 2 * curvature.max(), gains.max(1, keepdims=True)
        for _ in range(60):
            split = ((gains - (level := (low + high) / 2)) / (2 * curvature)).clip(0)
            is_over = split.sum(1, keepdims=True) > 1
            low, high = np.where(is_over, level, low), np.where(is_over, high, level)
        return signals(slice(None), split).mean(1)

    def evaluate(policy: Any) -> np.ndarray:
        random, totals = np.random.default_rng(0), np.zeros(2)
        for stage in range(horizon):
            mean, deviation = (each.cpu().numpy() for each in policy.distribution(list(views), stage).values())
            for _ in range(50):
                totals += signals(slice(None), nearest_shares(random.normal(mean, deviation))).mean(1) / 50
        return units * totals

    budget = emissions.min() + rng.uniform(0.4, 0.8) * (best(0.0)[1] - emissions.min())
    optimal = best(brentq(lambda price: best(price)[1] - budget, 0, 1e4))[0]
    trivial = signals(slice(None), np.full(yields.shape, 1 / plants))[0].mean()
    total, span = horizon * units[1], (0, 1.001 * horizon * units[1] * emissions.max())
    env = partial(Visits, views, Simplex(plants), partial(_split, signals, units), "emissions")
    limit = Constraint("emissions", at_most=budget * total, episode_range=span)
    return Instance(env, [limit], horizon, 100_000, evaluate, *(horizon * units[0] * np.array([trivial, optimal])))


def _of_shares(yields: np.ndarray, curvature: np.ndarray, emissions: np.ndarray, at: Any, x: np.ndarray) -> np.ndarray:
    return np.array([((yields[at] - curvature * x) * x).sum(-1), x @ emissions])


def _split(signals: Callable[..., np.ndarray], units: np.ndarray, rng: Any, market: int, x: np.ndarray) -> np.ndarray:
    return units * (signals(market, x) + np.array([0.1 * rng.normal(), 0]))


def _dual_value(lagrangian: Callable[[float], float]) -> float:
    """Return its least over the prices, which is the optimum within the budget."""
    found = minimize_scalar(lambda log: lagrangian(np.exp(log)), bounds=(-12, 8), options={"xatol": 1e-7})
    return float(found.fun)


DECISIONS: dict[str, Callable[[np.random.Generator], Instance]] = {
    "catalogue": catalogue,
    "memory": memory,
    "shares": shares,
}
