"""Actions that are described by features: a fixed catalogue, or a queue in the observation."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary
from pytest import approx
from torch import nn

from rpgpd_torch import RPGPD, Constraint, InputError, certify, load_policy
from rpgpd_torch.algorithms.neural.constants import SHORTLIST
from rpgpd_torch.policy.policy import policy_hash
from tests.policy.test_deployed import exported

TRAITS = np.random.default_rng(0).random((2000, 2))
COST = Constraint("cost", at_most=0.3, episode_range=(0, 1))


def traits():
    return TRAITS


def own_map():
    return nn.Sequential(nn.Linear(2, 5), nn.Dropout(0.5), nn.Tanh())


class Shop(gym.Env):
    """An item's first trait pays, with the customer's sign, and its second pays and costs. The optimum is 0.8."""

    observation_space, action_space = Box(-1, 1, (1,)), Discrete(len(TRAITS))

    def __init__(self, masks=False):
        self.info = {"action_mask": np.arange(len(TRAITS)) % 3 > 0} if masks else {}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.sign = self.np_random.choice([-1, 1])
        return np.float32([self.sign]), self.info

    def step(self, item):
        assert not self.info or item % 3
        first, second = TRAITS[item]
        return np.float32([0]), self.sign * first + second, True, False, {"cost": second}


class Dispatch(gym.Env):
    """A job pays its first entry and costs its second. Some places are empty, and hold junk."""

    action_space = Discrete(5)

    def __init__(self, masks_in="info"):
        self.masks_in = masks_in
        mask = {"action_mask": MultiBinary(5)} if masks_in == "observation" else {}
        self.observation_space = Dict(jobs=Box(0, 1e6, (5, 2)), load=Box(0, 1, (1,)), **mask)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.mask = self.np_random.permutation(np.arange(5) < self.np_random.integers(2, 5)).astype(np.int8)
        self.jobs = np.where(self.mask[:, None], self.np_random.random((5, 2)), 1e6).astype(np.float32)
        seen, mask = {"jobs": self.jobs, "load": self.np_random.random(1, np.float32)}, {"action_mask": self.mask}
        return (seen | mask, {}) if self.masks_in == "observation" else (seen, mask)

    def step(self, job):
        assert self.mask[job]
        value, cost = self.jobs[job].tolist()
        return self.reset()[0], value, True, False, {"cost": cost}


KINDS = {
    "catalogue": (Shop, {"action_features": TRAITS}),
    "masked catalogue": (partial(Shop, masks=True), {"action_features": torch.tensor(TRAITS)}),
    "queue": (Dispatch, {"action_features": "jobs"}),
    "own map": (Dispatch, {"action_features": "jobs", "action_map": own_map}),
}
SLOW = "masked catalogue", "queue"


def agent_of(kind, constraint=COST, **settings):
    return RPGPD(KINDS[kind][0], [constraint], horizon=1, episodes_per_update=50, **KINDS[kind][1] | settings)


@pytest.mark.brisk
@pytest.mark.slow
def test_a_catalogue_is_learnt_from_fewer_episodes_than_it_has_items():
    probs = agent_of("catalogue").learn(episodes=1500).policy.probs([[-1], [1]], 0).numpy()
    (against, first), (cost, other) = (probs @ TRAITS).T
    assert (first - against + cost + other) / 2 > 0.6 and (cost + other) / 2 < 0.33


@pytest.mark.parametrize("masks_in", ["info", "observation"])
@pytest.mark.one_in(2)
def test_order_and_empty_places_change_nothing_also_in_an_export(masks_in, tmp_path):
    env = Dispatch(masks_in)
    policy = RPGPD(env, [COST], horizon=1, action_features="jobs", step_size=1).learn(updates=3).policy
    facts, run = exported(policy, tmp_path / "policy.pt2")
    seen, order = env.reset(seed=3)[0], [3, 0, 4, 2, 1]
    assert 1 < env.mask.sum() < 5

    def probs(jobs, mask):
        given = seen | {"jobs": jobs} | ({"action_mask": mask} if masks_in == "observation" else {})
        found = policy.probs([given], 0, [mask])[0].numpy()
        inputs = {f"observation.{key}": each for key, each in given.items()} | {"stage": 0, "action_mask": mask > 0}
        assert run([np.asarray(inputs[name])[None] for name in facts["inputs"]])[0][0] == approx(found, abs=1e-6)
        return found

    usual = probs(env.jobs, env.mask)
    assert np.ptp(usual[env.mask > 0]) > 1e-3 and not usual[env.mask == 0].any()
    assert probs(env.jobs[order], env.mask[order]) == approx(usual[order], abs=1e-6)
    assert probs(env.jobs * env.mask[:, None], env.mask) == approx(usual, abs=1e-6)


@pytest.mark.parametrize("kind", [pytest.param(each, marks=[pytest.mark.slow] * (each in SLOW)) for each in KINDS])
@pytest.mark.one_in(2)
def test_it_resumes_exactly_without_the_array_and_can_be_started_from(kind, tmp_path):
    limit = Constraint("cost", at_most=0.5, probability=0.8)
    agent_of(kind, limit, out=tmp_path).learn(updates=2)
    resumed = RPGPD.resume(tmp_path, KINDS[kind][0]).learn(updates=2)
    straight = agent_of(kind, limit).learn(updates=2).learn(updates=2)
    action_map = KINDS[kind][1].get("action_map")
    loaded = load_policy(tmp_path, action_map=action_map)
    assert policy_hash(resumed.policy) == policy_hash(straight.policy) == policy_hash(loaded)
    later = RPGPD(KINDS[kind][0], [limit], start_from=tmp_path, action_map=action_map)
    assert policy_hash(later.policy) == policy_hash(loaded) and later.learn(updates=1).summary()["kept_data"]
    assert certify(loaded, KINDS[kind][0], [limit], episodes=20).episodes == 20


@pytest.mark.brisk
@pytest.mark.slow
def test_a_baseline_is_imitated_among_thousands():
    agent = agent_of("catalogue", baseline=lambda seen: int(TRAITS[:, 1].argmin()))
    agent.learn(episodes=3000, callback=lambda metrics: (metrics.episodes >= 300 and metrics.stop()) or None)
    assert (agent.policy.probs([[1]], 0).numpy() @ TRAITS[:, 1])[0] < 0.1


def test_a_shortlist_has_each_allowed_item_once_and_no_masks_are_stored_until_there_are_some():
    plain, masked = (agent_of(each).learn(updates=1)._run.algorithm.replay for each in list(KINDS)[:2])
    assert plain.steps.masks.numel() == 0
    plain.add(masked.steps)
    assert plain.steps.masks.sum(1).tolist() == [2000] * 50 + [1333] * 50
    steps = masked.at(slice(None))
    assert steps.options.shape == (50, SHORTLIST) and steps.options[:, 0].equal(masked.steps.actions)
    for options, allowed in zip(steps.options, steps.masks, strict=True):
        assert sorted(options[allowed].tolist()) == [each for each in options.unique().tolist() if each % 3]


def test_a_config_names_the_catalogue(rpgpd, tmp_path):
    (tmp_path / "shop.yaml").write_text(
        f"env: {{factory: '{__name__}:Shop'}}\nhorizon: 1\nupdates: 1\nconstraints: [{{name: cost, at_most: 9}}]\n"
        f"action_features: '{__name__}:traits'\naction_map: '{__name__}:own_map'\ncertificate: {{episodes: 30}}"
    )
    assert "The features are mlp" in rpgpd("train", "shop.yaml", "--out", "run")[1]
    assert "cost" in rpgpd("evaluate", "run")[1]
    with pytest.raises(InputError, match="Pass a new one as action_map="):
        load_policy("run")
    with pytest.raises(InputError, match="not the ones"):
        RPGPD.resume("run", action_features=TRAITS[::-1])


@pytest.mark.parametrize(
    ("env", "settings", "message"),
    [
        (Shop, {}, "limit of 1,024 .* action_features"),
        (Shop, {"action_features": TRAITS[:5]}, r"shape \(2000, features\)"),
        (Shop, {"action_features": np.where(TRAITS[7, 1] == TRAITS, np.nan, TRAITS)}, "row 7 holds NaN"),
        (Shop, {"action_features": [["a"]] * 2000}, "array of numbers"),
        (Shop, {"action_features": TRAITS, "action_map": nn.Linear(3, 3)}, "action_map: the module failed"),
        (Shop, {"action_features": TRAITS, "action_map": nn.Softmax(0)}, "mixes the rows"),
        (Shop, {"action_features": own_map()}, "goes in action_map"),
        (Shop, {"action_map": own_map}, "needs action_features"),
        (Dispatch, {"action_features": "job"}, "'jobs'"),
        (Dispatch, {"action_features": "load"}, "a row for each of 5"),
        ("Pendulum-v1", {"action_features": TRAITS}, "Discrete space"),
    ],
)
def test_features_that_do_not_fit_are_refused(env, settings, message):
    with pytest.raises(InputError, match=message):
        RPGPD(env, [], horizon=1, **settings)


def test_a_run_with_an_action_map_lends_its_features_to_one_without(tmp_path):
    trained = agent_of("own map", features="mlp", out=tmp_path).learn(updates=1).policy.network.encoder.state_dict()
    lent = agent_of("queue", pretrained=tmp_path).learn(updates=1).policy.network.encoder.state_dict()
    assert trained.keys() == lent.keys() and all(each.equal(lent[name]) for name, each in trained.items())


def test_a_rule_needs_no_features_to_be_certified():
    assert certify(lambda seen: 5, Shop, [COST], horizon=1, episodes=5).constraints[0].mean == approx(TRAITS[5, 1])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["catalogue", "own map"])
def test_workers_learn_the_same_policy(kind):
    assert len({policy_hash(agent_of(kind, workers=each).learn(updates=2).policy) for each in (0, 1)}) == 1
