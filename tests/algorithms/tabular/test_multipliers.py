from types import SimpleNamespace

import torch
from pytest import approx

from rpgpd_torch.algorithms.tabular.multipliers import Dual
from rpgpd_torch.algorithms.tabular.schedule import Rates
from rpgpd_torch.constraints import Budgets, Constraint

ETA, TAU, CAP = 0.5, 0.2, 3.0
RATES = Rates(*(torch.tensor([each], dtype=torch.float64) for each in (ETA, TAU, ETA, ETA * TAU, CAP, 0.0)))
ESTIMATE = SimpleNamespace(scalarize=lambda prices, tau: prices.sum(1)[:, None, None, None].clone())


def after(steps, gaps, anchor_rate):
    dual = Dual(1, Budgets.of([Constraint(str(at), at_most=1) for at in range(len(gaps))]), anchor_rate)
    increments = [float(dual.step(ESTIMATE, torch.tensor([gaps]), RATES)) for _ in range(steps)]
    return dual.multipliers[0].tolist(), increments


def test_under_a_constant_gap_a_damped_multiplier_nears_the_gap_over_tau_within_its_bounds():
    multipliers, _ = after(7, [0.25, -0.25, 5.0], anchor_rate=0.0)
    assert multipliers == approx([0.25 / TAU * (1 - (1 - ETA * TAU) ** 7), 0, CAP])


def test_a_following_anchor_takes_the_bias_away():
    assert after(7, [0.25], anchor_rate=1.0)[0] == approx([7 * ETA * 0.25])


def test_the_actor_pays_the_price_from_before_the_step():
    assert after(2, [0.25], anchor_rate=0.0)[1] == approx([0, -ETA * ETA * 0.25])
