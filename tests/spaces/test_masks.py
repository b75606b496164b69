import itertools
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete
from hypothesis import given
from hypothesis import strategies as st

from rpgpd_torch import RPGPD, InputError, load_policy
from rpgpd_torch.spaces.actions import read_actions
from tests.envs.test_gymnasium import scripted


def allowed(space, mask):
    actions = read_actions(space)
    return actions.batch(np.flatnonzero(actions.read_mask(mask))).tolist()


@given(st.lists(st.lists(st.booleans(), min_size=2, max_size=4).filter(any), min_size=2, max_size=3))
def test_every_form_of_a_mask_for_each_axis_allows_the_same_actions(axes):
    space, arrays = MultiDiscrete(list(map(len, axes))), [np.int8(each) for each in axes]
    expected = [list(each) for each in itertools.product(*(np.flatnonzero(axis).tolist() for axis in axes))]
    joint = np.array([all(each) for each in itertools.product(*axes)])
    forms = [tuple(arrays), arrays, axes, [torch.tensor(each) for each in axes], joint[:, None]]
    if space.nvec.tolist() != [2, 2]:
        forms += [np.concatenate(arrays), joint, joint.reshape(space.nvec), torch.tensor(joint).float()]
    assert [allowed(space, each) for each in forms] == [expected] * len(forms)


def test_rows_for_axes_nested_axes_and_bits():
    assert allowed(MultiDiscrete([3, 3]), np.array([[1, 0, 0], [0, 1, 1]])) == [[0, 1], [0, 2]]
    on, off = np.int8([0, 1]), np.int8([1, 0])
    assert allowed(MultiDiscrete([[2, 2], [2, 2]]), ((on, off), (off, off))) == [[[1, 0], [0, 0]]]
    assert allowed(MultiBinary(3), np.int8([0, 1, 2])) == [[0, 1, 0], [0, 1, 1]]
    assert allowed(MultiBinary(3), np.array([1, 0, 0, 1, 1, 1], bool)) == [[0, 1, 0], [0, 1, 1]]


@pytest.mark.parametrize(
    ("space", "mask", "message"),
    [
        (MultiDiscrete([2, 2]), np.array([1, 0, 1, 1]), "ambiguous"),
        (MultiDiscrete([2, 2]), np.array([[1, 0], [1, 1]]), "ambiguous"),
        (MultiDiscrete([1, 2, 3]), [1] * 6, "ambiguous"),
        (MultiBinary(2), np.ones(4, bool), "ambiguous"),
        (MultiBinary(3), np.ones(3, bool), "in a tuple"),
        (MultiDiscrete([2, 3]), np.ones(4), "in a tuple"),
        (Discrete(2), [0, -np.inf], "one 0 or 1"),
    ],
)
def test_an_unclear_mask_is_refused(space, mask, message):
    with pytest.raises(InputError, match=message):
        allowed(space, mask)


def machine(masks):
    """The same observation comes with each of the masks in turn."""
    return scripted(
        lambda env, a: (0, 0.0, False, False, {"action_mask": masks[env.stage % len(masks)]}),
        action_space=Discrete(3),
        info={"action_mask": masks[0]},
    )


@pytest.mark.parametrize(
    ("features", "masks", "warns"),
    [("mlp", [[1, 1, 0]], 1), ("one_hot", [[1, 1, 0], [0, 1, 1]], 1), ("one_hot", [[1, 1, 0]], 0)],
)
def test_a_policy_that_needs_masks_warns_once_without_them(features, masks, warns, tmp_path):
    RPGPD(machine(masks), [], horizon=2, features=features, out=tmp_path).learn(updates=1)
    policy = load_policy(tmp_path)
    with warnings.catch_warnings(record=True, action="always") as said:
        policy.act(0, 0, masks[0])
        assert not said
        policy.act(0, 0), policy.act(0, 0)
    assert ["Pass action_mask" in str(each.message) for each in said] == [True] * warns


def test_a_saved_policy_reads_the_mask_in_its_observation(tmp_path):
    space = Dict(observation=Box(0, 1, (1,)), action_mask=Box(0, 1, (2,), np.int8))
    seen = {"observation": np.zeros(1, np.float32), "action_mask": np.int8([0, 1])}
    env = scripted(lambda env, a: (seen, 1.0 - a, True, False, {}), space, start=seen)
    assert RPGPD(env, [], horizon=1, out=tmp_path).learn(updates=1).certify(20).reward == 0
    with warnings.catch_warnings(action="error"):
        assert load_policy(tmp_path).probs([seen], 0).tolist() == [[0, 1]]


def test_exact_figures_are_those_of_the_masked_policy():
    agent = RPGPD(lambda: gym.make("Taxi-v4"), [], horizon=5)
    assert agent.exact()["reward"] == pytest.approx(agent.certify(100).reward, abs=0.05)
