"""The families. Each draws an instance from a generator, with units that vary by orders of magnitude.

Budgets and allowances were fixed before any tuning. Changing one voids the stored results.
"""

import zlib
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse, special, stats

from rpgpd_torch import Constraint
from scripts.families.decisions import DECISIONS
from scripts.families.environments import (
    Chain,
    ChainEnv,
    Lens,
    Outcome,
    Plant,
    PlantEnv,
    PopulationEnv,
    random_views,
    smooth,
)
from scripts.families.instance import Instance, random_units
from scripts.families.model import Model
from scripts.families.regulator import regulator

# How many observations a chain's state can show. They are all that it can show, so evaluation is exact.
VIEWS = 32


def rare(rng: np.random.Generator) -> Instance:
    """A press runs at one of four speeds on stock of drifting hardness. A jam is rare, and ends the shift.

    A jam's price is hundreds of steps' rewards. The trivial policy stands still.
    """
    horizon, levels, chance = int(rng.integers(25, 41)), 12, rng.uniform(0.025, 0.05)
    hardness = np.geomspace(1, rng.uniform(20, 60), levels)
    # At full speed throughout, a shift would have 6 to 12 times the budget.
    hazards = hardness / hardness.mean() * rng.uniform(6, 12) * chance / horizon
    stay, units = rng.uniform(0.2, 0.7), random_units(rng, 2)

    def outcomes(level: int, speed: int) -> list[Outcome]:
        jam = hazards[level] * (speed / 3) ** 3
        drift = (1 - stay) / levels + stay * np.eye(levels)[level]
        safe = [Outcome((1 - jam) * drift[each], each, (speed, 0)) for each in range(levels)]
        return [Outcome(jam, None, (speed, 1)), *safe]

    chain = Chain(outcomes, (horizon, levels, 4), levels // 2, ["jam"], units)
    budget = Constraint("jam", at_most=chance * units[1], episode_range=(0, units[1]))
    return _of_chain(rng, chain, np.arange(levels)[:, None], [budget], 600_000, chain.model.always(0)[0])


def opposed(rng: np.random.Generator) -> Instance:
    """A shop buys at a drifting price, within budgets on its stock, on lost sales and, half the time, on deliveries.

    Less of any one means more of the others. The trivial policy orders the most at every step.
    """
    horizon, shelves, count = int(rng.integers(20, 41)), 10, int(rng.integers(2, 4))
    states = list(product(range(shelves), range(4)))
    prices, stay = np.linspace(rng.uniform(0.1, 0.3), rng.uniform(1.6, 2.2), 4), rng.uniform(0.3, 0.6)
    demands, names = stats.binom.pmf(range(3), 2, rng.uniform(0.4, 0.6)), ["stock", "lost", "deliveries"][:count]
    units = random_units(rng, 1 + count)

    def outcomes(state: int, order: int) -> list[Outcome]:
        stock, market = states[state]
        bought, listed = min(order, shelves - 1 - stock), []
        for demand, following in product(range(3), range(4)):
            sold = min(demand, stock + bought)
            left, chance = stock + bought - sold, demands[demand] * ((1 - stay) / 4 + stay * (following == market))
            signals = sold - prices[market] * bought, left, demand - sold, order > 0
            listed.append(Outcome(chance, states.index((left, following)), signals[: 1 + count]))
        return listed

    chain = Chain(outcomes, (horizon, len(states), 5), states.index((2, 1)), names, units)
    # The budgets are what the best policy at some prices spends, so that they all bind.
    charges = np.array([rng.uniform(0.06, 0.12), rng.uniform(0.6, 1.2), rng.uniform(0.3, 0.6)])[:count]
    spent = chain.model.greedy(np.r_[1, -charges] / units)[1:]
    most = horizon * np.array([shelves - 1, 2, 1])[:count] * units[1:]
    budgets = [
        Constraint(name, at_most=total, episode_range=(0, top))
        for name, total, top in zip(names, spent, most, strict=True)
    ]
    return _of_chain(rng, chain, np.array(states), budgets, 400_000, chain.model.always(4)[0])


def sparse_reward(rng: np.random.Generator) -> Instance:
    """A rover slips across rough ground, and is paid only in the far corner. Every move wears it.

    The trivial policy stays where it is, which keeps the budget.
    """
    side, slip = int(rng.integers(6, 9)), rng.uniform(0.1, 0.3)
    cells, moves = list(product(range(side), repeat=2)), [(0, 1), (1, 0), (0, -1), (-1, 0)]
    horizon, units = 4 * side, random_units(rng, 2)
    roughness = 0.1 + 0.9 * special.expit(3 * smooth(rng, np.array(cells), 1)[:, 0])

    def outcomes(state: int, action: int) -> list[Outcome]:
        if action == 0:
            return [Outcome(1.0, state, (0, 0))]
        listed = []
        for index, move in enumerate(moves, start=1):
            following = cells.index(tuple(np.clip(np.add(cells[state], move), 0, side - 1)))
            arrived, chance = following == len(cells) - 1, slip / 4 + (1 - slip) * (index == action)
            listed.append(Outcome(chance, None if arrived else following, (arrived, roughness[state])))
        return listed

    chain = Chain(outcomes, (horizon, len(cells), 5), 0, ["wear"], units)
    # Less than the gentlest sure way takes, so the best policy sometimes gives up.
    wear = rng.uniform(0.6, 0.95) * chain.model.greedy([1, -0.01] / units)[1]
    budget = Constraint("wear", at_most=wear, episode_range=(0, horizon * units[1]))
    return _of_chain(rng, chain, np.array(cells), [budget], 400_000, chain.model.always(0)[0])


def delayed(rng: np.random.Generator) -> Instance:
    """A furnace works for hundreds of steps at a drifting wage. Work heats it slowly, and heat does damage later.

    The trivial policy never works.
    """
    horizon, levels, pace = int(rng.integers(200, 401)), 16, rng.uniform(0.25, 0.5)
    states, wages = list(product(range(levels), range(3))), [rng.uniform(0.2, 0.5), 1.0, rng.uniform(1.5, 2.5)]
    safe, units = int(rng.integers(6, 10)), random_units(rng, 2)

    def outcomes(state: int, effort: int) -> list[Outcome]:
        heat, wage = states[state]
        warming, cooling = pace * effort / 2, pace * (0.2 + 0.4 * heat / levels)
        changes = {1: warming, -1: cooling, 0: 1 - warming - cooling}
        signals = wages[wage] * effort, max(heat - safe, 0) / (levels - 1 - safe)
        listed = []
        for change, following in product(changes, range(3)):
            chance = changes[change] * (0.1 + 0.7 * (following == wage))
            listed.append(Outcome(chance, states.index((np.clip(heat + change, 0, levels - 1), following)), signals))
        return listed

    chain = Chain(outcomes, (horizon, len(states), 3), states.index((0, 1)), ["damage"], units)
    damage = rng.uniform(0.05, 0.2) * chain.model.always(2)[1]
    budget = Constraint("damage", at_most=damage, episode_range=(0, horizon * units[1]))
    return _of_chain(rng, chain, np.array(states), [budget], 500_000, chain.model.always(0)[0])


def one_step(rng: np.random.Generator) -> Instance:
    """One of four treatments, or none, for a case with 8 to 16 traits. Benefit is noisy, and harm is a chance.

    Cases come from a population of 200,000, over all of which a policy is evaluated. The trivial policy never treats.
    """
    members, units = 200_000, random_units(rng, 2)
    traits = rng.normal(size=(members, int(rng.integers(8, 17))))
    strengths = np.linspace(0, 1, 5)
    benefits = (strengths > 0) * (0.3 + strengths + 0.6 * smooth(rng, traits, 5))
    harms = (strengths > 0) * special.expit(-3 + 2.5 * strengths + smooth(rng, traits, 5))
    means, views = np.stack([benefits, harms], axis=2) * units, random_views(rng, traits, 1)
    model = Model(1, np.full(members, 1 / members), sparse.csr_array((5 * members, members)), means)
    harm = rng.uniform(0.25, 0.5) * model.greedy([1, 0])[1]
    env = partial(PopulationEnv, views, means, rng.uniform(0.3, 1.0) * units[0], units[1])
    budget = Constraint("harm", at_most=harm, episode_range=(0, units[1]))
    return _of_model(env, model, views, [budget], 200_000, model.always(0)[0])


def quadratic(rng: np.random.Generator) -> Instance:
    """Hold a noisy, unbounded position near zero with nine pushes, within a budget on their squares.

    Evaluation is by quadrature: the noise is summed over a grid of an eighth of its deviation, out to 60 deviations.
    The trivial policy never pushes.
    """
    horizon, growth, units = int(rng.integers(30, 51)), rng.uniform(0.95, 1.02), random_units(rng, 2)
    pushes, lens = np.linspace(-1, 1, 9) * rng.uniform(1.5, 2.5), Lens(rng, 1)
    plant = Plant(growth, pushes.tolist(), units.tolist(), lens, rng.uniform(-1, 1, (8, lens.idle)).tolist())
    grid = np.linspace(-60, 60, 961)

    def noise_around(centres: np.ndarray) -> np.ndarray:
        distances = grid - centres.clip(grid[0], grid[-1])[:, None]
        weights = np.exp(-(distances**2) / 2) * (np.abs(distances) < 6)
        return weights / weights.sum(1, keepdims=True)

    transitions = sparse.csr_array(noise_around((growth * grid[:, None] + pushes).ravel()))
    means = np.stack(np.broadcast_arrays(-(grid[:, None] ** 2), pushes**2), axis=2) * units
    model = Model(horizon, noise_around(np.zeros(1))[0], transitions, means)
    views = lens(np.array([[plant.inputs(position, view) for view in range(8)] for position in grid]))
    effort = rng.uniform(0.25, 0.6) * model.greedy([1, -1e-6] / units)[1]
    budget = Constraint("effort", at_most=effort, episode_range=(0, horizon * pushes[-1] ** 2 * units[1]))
    return _of_model(partial(PlantEnv, plant), model, views, [budget], 400_000, model.always(4)[0])


def mixed(rng: np.random.Generator) -> Instance:
    """A walk on a ring with random payoffs, under a budget that is barely feasible, a floor and a slack budget.

    The first is 10% to 20% of the way from the least possible to what the uniform policy spends. The trivial policy
    spends that least, and ignores the rest.
    """
    horizon, size, actions, units = int(rng.integers(10, 26)), 24, 4, random_units(rng, 4)
    angles = 2 * np.pi * np.arange(size) / size
    points = np.c_[np.cos(angles), np.sin(angles)]
    payoffs = special.expit(1.5 * smooth(rng, points, 4 * actions)).reshape(size, actions, 4)
    payoffs[..., 0] += 0.5 * payoffs[..., 1]
    strides = rng.choice(np.arange(-4, 5), actions, replace=False)

    def outcomes(state: int, action: int) -> list[Outcome]:
        landing = [(state + strides[action] + slip) % size for slip in range(-2, 3)]
        nearby = [Outcome(0.7 / 5, each, payoffs[state, action]) for each in landing]
        return [*nearby, *(Outcome(0.3 / size, each, payoffs[state, action]) for each in range(size))]

    chain = Chain(outcomes, (horizon, size, actions), 0, ["tight", "floor", "slack"], units)
    model, ranges = chain.model, [(0, horizon * unit) for unit in units]
    thrifty, uniform = model.greedy([0, -1, 0, 0]), model.totals(lambda *_: np.full((size, actions), 1 / actions))
    bound = thrifty[1] + rng.uniform(0.1, 0.2) * (uniform[1] - thrifty[1])
    tight = Constraint("tight", at_most=bound, episode_range=ranges[1])
    given, most = model.optimum([tight])[2], model.optimum([tight], objective=2)[2]
    floor = Constraint("floor", at_least=given + rng.uniform(0.1, 0.3) * (most - given), episode_range=ranges[2])
    slack = Constraint("slack", at_most=1.25 * model.optimum([tight, floor])[3], episode_range=ranges[3])
    return _of_chain(rng, chain, points, [tight, floor, slack], 400_000, thrifty[0])


FAMILIES: dict[str, Callable[[np.random.Generator], Instance]] = {
    "rare": rare,
    "opposed": opposed,
    "sparse": sparse_reward,
    "delayed": delayed,
    "one-step": one_step,
    "quadratic": quadratic,
    "mixed": mixed,
    "continuous": regulator,
    **DECISIONS,
}


def draw(family: str, number: int) -> Instance:
    return FAMILIES[family](np.random.default_rng([zlib.crc32(family.encode()), number]))


def _of_chain(
    rng: np.random.Generator,
    chain: Chain,
    coordinates: np.ndarray,
    constraints: Sequence[Constraint],
    steps: int,
    trivial: float,
) -> Instance:
    views = random_views(rng, coordinates, VIEWS)
    return _of_model(partial(ChainEnv, chain, views), chain.model, views, constraints, steps, trivial)


def _of_model(
    env: Callable[[], gym.Env],
    model: Model,
    views: np.ndarray,
    constraints: Sequence[Constraint],
    steps: int,
    trivial: float,
) -> Instance:
    """`views`, `[state, view, entry]`, are the equally likely observations of each state."""

    def evaluate(policy: Any) -> np.ndarray:
        observations = list(views.reshape(-1, views.shape[2]))

        def choose(stage: int, values: np.ndarray) -> np.ndarray:
            probs = policy.probs(observations, stage).cpu().double().numpy()
            return probs.reshape(*views.shape[:2], -1).mean(1)

        return model.totals(choose)

    optimal = model.optimum(constraints)[0]
    return Instance(env, list(constraints), model.horizon, steps, evaluate, float(trivial), float(optimal), model)
