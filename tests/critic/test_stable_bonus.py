import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from rpgpd_torch import RPGPD, theory
from rpgpd_torch.critic.function_classes import FiniteClass, LinearClass, LinearisedClass
from rpgpd_torch.critic.stable_bonus import StableBonus
from tests.problems import Offers

seeds, POINTS = st.integers(0, 10_000), torch.arange(6)


def finite_case(seed, size):
    """Return 12 functions on 6 points at distances of every scale, uneven counts, and the lemma's settings."""
    random = np.random.default_rng(seed)
    table = 0.5 + random.uniform(-0.5, 0.5, (12, 6)) * np.logspace(0, -3, 12)[:, None]
    counts = random.multinomial(size, random.dirichlet(np.full(6, 0.3))).astype(float)
    oversampling = theory.oversampling(size, np.log(12), 0.05, large=8.0)
    bonus = StableBonus(FiniteClass(torch.as_tensor(table)), size * 1e-5, size, 1e-3, 1e-6, oversampling)
    return table, counts, bonus, torch.Generator().manual_seed(seed)


def width_by_hand(table, centre, counts, radius):
    inside = [each for each in table if counts @ (each - table[centre]) ** 2 <= radius]
    return np.max([np.abs(f - g) for f in inside for g in inside], axis=0)


@given(seeds)
def test_finite_sensitivities_match_brute_force(seed):
    table, counts, bonus, _ = finite_case(seed, 50)
    ratios = [(f - g) ** 2 / max(counts @ (f - g) ** 2, 0.01) for f, g in itertools.product(table, table)]
    found = bonus.functions.sensitivities(POINTS, torch.as_tensor(counts), torch.tensor(0.01))
    assert found.numpy() == approx(np.max(ratios, axis=0))


@given(seeds)
def test_sampling_preserves_every_norm_with_integer_weights(seed):
    table, counts, bonus, generator = finite_case(seed, 10**6)
    kept = bonus.sample(POINTS, torch.as_tensor(counts), generator)
    weights, slack = kept.weights.numpy(), 10**6 * bonus.accuracy**2
    assert not kept.failed and kept.count < 10**6 / 100 and (weights % 1 == 0).all()
    for f, g in itertools.combinations(table, 2):
        full = counts @ (f - g) ** 2
        assert full / 2 - slack <= weights @ (f - g) ** 2 <= 1.5 * full + slack


@given(seeds, st.integers(0, 11), st.sampled_from([1, 30, 1000]))
def test_the_bonus_lies_between_the_widths_at_alpha_and_34_alpha(seed, centre, factor):
    table, counts, bonus, generator = finite_case(seed, 10**6)
    bonus = replace(bonus, radius=factor * bonus.radius)
    found = bonus(centre, POINTS, torch.as_tensor(counts), POINTS, generator).numpy()
    assert (width_by_hand(table, centre, counts, bonus.radius) <= found + 1e-12).all()
    assert (found <= width_by_hand(table, centre, counts, 34 * bonus.radius) + 1e-12).all()


def test_the_kept_points_grow_far_slower_than_the_data():
    def kept(size):
        points = torch.nn.functional.normalize(torch.as_tensor(np.random.default_rng(0).normal(size=(size, 4))))
        bonus = StableBonus(LinearisedClass(4, 1.0), 1.0, size, size**-0.5, 1e-4, theory.oversampling(size, 4, 0.05))
        return int(bonus.sample(points, torch.ones(size).double(), torch.Generator().manual_seed(0)).count)

    assert 50 < kept(200_000) < 2 * kept(2000) < 1000


def test_the_edge_cases():
    table, counts, bonus, generator = finite_case(0, 100)
    nothing = POINTS[:0], torch.zeros(0).double()
    assert bonus(0, *nothing, POINTS, generator).numpy() == approx(np.ptp(table, axis=0))
    single = replace(bonus, functions=FiniteClass(torch.ones(3, 6).double()))
    assert not single(0, POINTS, torch.as_tensor(counts), POINTS, generator).any()
    with pytest.raises(ValueError, match="radius must be at least"):
        replace(bonus, radius=1e-9)


def test_too_many_kept_points_fall_back_to_the_diameter():
    _, counts, bonus, generator = finite_case(0, 1000)
    found = replace(bonus, large=1e-6)(0, POINTS, torch.as_tensor(counts), POINTS, generator)
    assert found.tolist() == [bonus.functions.diameter] * 6


def test_too_much_kept_weight_falls_back_to_the_diameter():
    """With hardly any oversampling, one lucky draw outweighs the data."""
    _, counts, bonus, _ = finite_case(0, 1000)
    bonus, counts, heavy = replace(bonus, oversampling=0.05, large=1e3), torch.as_tensor(counts), 0
    for seed in range(60):
        if bonus.sample(POINTS, counts, torch.Generator().manual_seed(seed)).weights.sum() > 2000:
            heavy += 1
            assert (
                bonus(0, POINTS, counts, POINTS, torch.Generator().manual_seed(seed)) == bonus.functions.diameter
            ).all()
    assert heavy


@given(seeds)
def test_linear_suprema_match_a_fine_grid_of_functions(seed):
    random = np.random.default_rng(seed)
    points, weights, centre = random.uniform(-0.7, 0.7, (5, 2)), random.integers(1, 4, 5), random.uniform(-0.7, 0.7, 2)
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 401)] * 2), -1).reshape(-1, 2)
    grid = grid[np.linalg.norm(grid, axis=1) <= 1]
    inside = grid[((grid - centre) @ points.T) ** 2 @ weights <= 0.5]
    squares = (2 * grid @ points.T) ** 2
    data, exact = (torch.as_tensor(points), torch.as_tensor(weights).double()), LinearClass(2, 1.0)
    width = exact.width(torch.as_tensor(centre), *data, 0.5, data[0]).numpy()
    assert width == approx(np.ptp(inside @ points.T, axis=0), abs=0.01)
    by_hand = (squares / np.maximum(squares @ weights, 3.0)[:, None]).max(0)
    assert exact.sensitivities(*data, torch.tensor(3.0)).numpy() == approx(by_hand, rel=0.02, abs=1e-4)
    ratio = LinearisedClass(2, 1.0).width(None, *data, 0.5, data[0]) / exact.width(0 * data[0][0], *data, 0.5, data[0])
    assert ((ratio >= 2**-0.5 - 1e-4) & (ratio <= 1 + 1e-4)).all()


@given(seeds)
def test_rounding_stays_within_the_resolution_and_the_class(seed):
    functions = LinearClass(5, 3.0)
    points = torch.nn.functional.normalize(torch.as_tensor(np.random.default_rng(seed).normal(size=(9, 5))))
    assert 0 < 3 * (functions.round_points(points, 0.1) - points).norm(dim=1).max() <= 0.1
    rounded = functions.round_function(3 * points[0], 0.1)
    assert (rounded - 3 * points[0]).norm() <= 0.1 and rounded.norm() <= 3


def test_training_uses_a_users_function_class():
    class Flat(LinearisedClass):
        def width(self, centre, points, weights, radius, queries):
            return torch.full_like(queries[:, 0], 0.25)

    seen = []
    settings = {"critic": "mlp", "method": "paper", "bonus_radius": 1.0, "function_class": lambda dim: Flat(dim, 1.0)}
    RPGPD(Offers, [], horizon=4, **settings).learn(updates=1, callback=seen.append)
    assert float(seen[0].bonus) == approx(4 * 0.25)
