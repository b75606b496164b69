import math

import pytest
from pytest import approx

from rpgpd_torch import theory

INSTANCE = theory.Instance(horizon=4, actions=6, constraints=1, slater_margin=0.99238, critic_dim=6, actor_dim=6)


def test_the_cap_is_the_papers():
    assert INSTANCE.cap == approx(22.5056, abs=1e-3)


def test_the_largest_step_size_makes_a_condition_tight():
    step_size = theory.largest_step_size(INSTANCE, 0.02)
    assert step_size * 4 * (1 + INSTANCE.cap + 0.02 * math.log(6)) == approx(0.25)


def test_the_potential_bound_tends_to_drift_over_damping():
    assert theory.potential_bound(5.0, 0.1, 0.5, [0.01] * 2000) == approx(0.01 / 0.05)
    assert theory.potential_bound(5.0, 0.1, 0.5, []) == 5.0


@pytest.mark.parametrize(("schedule", "power"), [(theory.on_policy_schedule, 4), (theory.off_policy_schedule, 6)])
def test_updates_grow_as_the_theorems_power_of_the_accuracy(schedule, power):
    coarse, fine = (schedule(INSTANCE, accuracy, 0.05) for accuracy in (1e-3, 1e-4))
    assert math.log10(fine.updates / coarse.updates) == approx(power, abs=0.4)
    assert fine.step_size <= theory.largest_step_size(INSTANCE, fine.tau)


def test_radii_scale_with_the_constant_and_entropy_gets_log_e_actions_more():
    run = theory.Parameters(0.02, 0.02, 15_000, 32_000)
    radius, entropy = theory.confidence_radii(INSTANCE, run, 0.05)
    assert entropy == approx(radius * math.log(6 * math.e))
    assert theory.confidence_radii(INSTANCE, run, 0.05, large=2.0)[0] == approx(2 * radius, rel=0.02)


def test_the_critic_error_falls_as_the_root_of_the_batch():
    few, many = (theory.Parameters(0.02, 0.02, 100, batch) for batch in (10**6, 10**8))
    ratio = theory.critic_error_bound(INSTANCE, few, 0.05) / theory.critic_error_bound(INSTANCE, many, 0.05)
    assert 8 < ratio < 10


def test_at_the_saddle_only_the_regularisers_bias_is_left():
    assert theory.gap_bounds(INSTANCE, 0.02, 0.0)[0] == approx(0.02 * 4 * math.log(6))
    assert theory.gap_bounds(INSTANCE, 0.0, 0.5) == approx((8, 8))
