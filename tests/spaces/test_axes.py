import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Text, Tuple
from gymnasium.vector.utils import batch_space
from pytest import approx

from rpgpd_torch import InputError
from rpgpd_torch.spaces.actions import read_actions
from tests.problems import MIXED

SPACES = [
    Box(np.float32([-0.1, 3, 7]), np.float32([0.3, 1e6, 7])),
    Box(-1, 1, (2, 3), np.float64),
    Box(0, 1, ()),
    Box(-3, 40, (4,), np.int32),
    MultiDiscrete([[9, 3], [50, 2]], start=[[-4, 0], [1, 1]]),
    MultiBinary(70),
    MIXED,
    Tuple([Discrete(2), Tuple([MultiBinary(2), Discrete(3, start=5)])]),
]


def drawn(actions, count, outputs=None, mask=None):
    random = np.random.default_rng(0)
    distribution = actions.uniform(count) if outputs is None else actions.distribution(np.tile(outputs, (count, 1)))
    masks = None if mask is None else np.tile(actions.read_mask(mask), (count, 1))
    return actions.sample(distribution, random.random((count, *actions.choice_shape)), masks)


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_actions_are_in_their_space_however_wild_the_outputs(space):
    actions = read_actions(space)
    for outputs in (None, 30 * np.random.default_rng(1).normal(size=actions.outputs)):
        choices = drawn(actions, 20, outputs)
        assert all(map(space.contains, actions.values(choices)))
        assert batch_space(space, 20).contains(actions.batch(choices))
        again = actions.sample(actions.certain(choices[0]), np.full((1, *actions.choice_shape), 0.3))
        assert np.array_equal(again[0], choices[0])


def test_the_cost_of_a_space_grows_with_its_axes_and_not_with_their_product():
    assert read_actions(MultiDiscrete([10] * 30)).outputs == 300
    assert read_actions(Box(-1, 1, (30,))).outputs == 60
    assert read_actions(Box(-1, 1, (30,)), grid=5).outputs == 150


def test_draws_have_the_stated_mean_deviation_and_frequencies():
    actions = read_actions(Tuple([Box(10, 30, ()), Discrete(3)]))
    positions, gears = actions.batch(drawn(actions, 20_000, [*np.log([0.2, 0.3, 0.5]), 0.5, np.log(0.1 / 0.6)]))
    assert (positions.mean(), positions.std()) == approx((25, 1), abs=0.03)
    assert np.bincount(gears) / len(gears) == approx([0.2, 0.3, 0.5], abs=0.015)


ONE_AND_THREE = [np.int8([0, 1] + [0] * 38), np.int8([0, 0, 0, 1] + [0] * 26)]


@pytest.mark.parametrize(
    ("space", "mask", "expected"),
    [
        (MultiDiscrete([40, 30]), tuple(ONE_AND_THREE), [1, 3]),
        (MultiDiscrete([40, 30]), np.concatenate(ONE_AND_THREE), [1, 3]),
        (MultiBinary(12), np.int8([0, 1] * 6), [0, 1] * 6),
        (Dict(a=Discrete(3), b=Box(5, 5, (1,))), {"a": [0, 0, 1], "b": None}, {"a": 2, "b": [5]}),
        (Dict(a=Discrete(3), b=Box(5, 5, (1,))), np.array([0, 0, 1]), {"a": 2, "b": [5]}),
        (Tuple([Discrete(2), Discrete(3)]), ([0, 1], [1, 0, 0]), (1, 0)),
    ],
)
def test_each_axis_obeys_its_own_mask(space, mask, expected):
    actions = read_actions(space)
    for action in actions.values(drawn(actions, 10, mask=mask)):
        np.testing.assert_equal(action, expected)


def test_a_mask_that_leaves_an_axis_nothing_or_has_another_shape_is_refused():
    actions = read_actions(MultiDiscrete([40, 30]))
    with pytest.raises(InputError, match="allows no action"):
        actions.read_mask((ONE_AND_THREE[0], np.zeros(30)))
    with pytest.raises(InputError, match=r"a mask for each axis, of lengths \[40, 30\]"):
        actions.read_mask(np.ones(1200))


@pytest.mark.parametrize(
    ("space", "message"),
    [
        (Box(-np.inf, np.inf, (2,)), "infinite bound"),
        (Dict(a=Box(0, np.finfo(np.float32).max, (1,))), "infinite bound"),
        (MultiDiscrete([2000, 2]), "limit of 1,024"),
        (Discrete(300_000), "limit of 200,000"),
        (Text(3), "text actions"),
    ],
)
def test_a_space_that_cannot_be_explored_is_refused(space, message):
    with pytest.raises(InputError, match=message):
        read_actions(space)
