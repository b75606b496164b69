"""`certify` on users' own controllers, against totals that are known in closed form."""

import json
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete

from rpgpd_torch import RPGPD, Certificate, Constraint, InputError, certify, load_policy
from scripts.stand_ins import LIMIT, IsaacLab, Physics
from tests.problems import MIXED, Offers, two_arms

STEPS = 4


class Coins(gym.Env):
    """Shows a fair coin. Action 1 earns the coin and a draw of luck, and costs 1."""

    observation_space, action_space = Discrete(2), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stage, self.coin = 0, int(self.np_random.integers(2))
        return self.coin, {}

    def step(self, action):
        reward = action * self.coin + self.np_random.random()
        self.stage, self.coin = self.stage + 1, int(self.np_random.integers(2))
        return self.coin, reward, self.stage == STEPS, False, {"cost": action}


def budget(at_most):
    return [Constraint("cost", at_most=at_most, episode_range=(0, STEPS))]


def judged(controller, at_most=2.5, env=Coins, **options):
    return certify(controller, env, budget(at_most), **{"horizon": STEPS, "episodes": 120, "seed": 0, **options})


def on_heads(observation):
    return observation


def never(observation):
    return 0


class Twice:
    """Takes action 1 in its first two steps."""

    def __init__(self):
        self.calls = 0

    def __call__(self, observation):
        self.calls += 1
        return int(self.calls <= 2)


def make_twice():
    calls = []

    def act(observation):
        calls.append(observation)
        return int(len(calls) <= 2)

    return act


class Recurrent:
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        assert deterministic and episode_start[0] == (state is None)
        return int((state or 0) < 2), (state or 0) + 1


class UsedBefore(Twice):
    def __init__(self):
        self.calls = 99

    def reset(self):
        self.calls = 0


ENVIRONMENTS = {
    "function": Coins,
    "instance": Coins(),
    "vector": lambda: gym.vector.VectorWrapper(gym.vector.SyncVectorEnv([Coins] * 5)),
}


@pytest.mark.parametrize("env", ENVIRONMENTS)
@pytest.mark.parametrize(
    "controller",
    [Twice(), Twice, make_twice, Recurrent(), UsedBefore(), Twice().__call__, lambda _, stage: int(stage < 2)],
)
@pytest.mark.one_in(6)
def test_each_episode_gets_a_controller_that_has_seen_nothing(controller, env):
    certificate = judged(controller, env=ENVIRONMENTS[env], episodes=70)
    assert (certificate.constraints[0].mean, certificate.verdict, certificate.guaranteed) == (2, "met", True)


def test_a_rule_is_met_or_violated_as_its_true_total_says():
    met, violated = judged(on_heads), judged(on_heads, at_most=1.5)
    assert (met.verdict, violated.verdict, met.guaranteed, met.improvement) == ("met", "violated", True, None)
    assert met.constraints[0].lower < 2 < met.constraints[0].upper
    assert "for the controller 'on_heads', on episodes of at most 4 steps" in str(met)
    assert met == judged(on_heads) != judged(on_heads, seed=None)


@pytest.mark.costly
def test_an_open_trial_goes_on_until_it_decides():
    certificate = judged(on_heads, at_most=2.07, episodes=None)
    assert certificate.verdict == "met" and certificate.episodes > 1000


def test_local_stores_defaults_and_generators_are_no_memory():
    random = np.random.default_rng(0)

    def tosses(observation, chance=0.25):
        action = np.zeros(1, int)
        action[0] = random.random() < chance
        return action

    class Noisy(Twice):
        generator = np.random.default_rng(1)

        def __call__(self, observation):
            return super().__call__(observation) * int(self.generator.random() < 0.5)

    for controller in (tosses, Noisy()):
        certificate = judged(controller)
        assert certificate.guaranteed and certificate.constraints[0].mean == pytest.approx(1, abs=0.15)


class Recorder(gym.Env):
    observation_space = Dict(place=Box(0, 1e10, (1,), np.float64))

    def __init__(self, action_space):
        self.action_space = action_space

    def reset(self, *, seed=None, options=None):
        return {"place": np.array([1e9 + 0.25])}, {}

    def step(self, action):
        return self.reset()[0], 0.0, True, False, {"cost": float(np.any(action != 0))}


def test_observations_and_actions_are_not_rounded_on_their_way():
    def exact(observation):
        return observation["place"] - (1e9 + 0.25)

    certificate = judged(exact, env=partial(Recorder, Box(-1, 2, (1,))), episodes=20)
    assert (certificate.constraints[0].mean, certificate.guaranteed) == (0, True)


@pytest.mark.parametrize("env", ["function", "vector"])
@pytest.mark.one_in(2)
def test_a_controller_that_raises_is_named_with_the_step(env):
    def brittle(observation, stage):
        return 1 // (2 - stage)

    with pytest.raises(InputError, match="the baseline 'brittle' raised ZeroDivisionError at step 2") as caught:
        judged(never, env=ENVIRONMENTS[env], baseline=brittle)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize(
    ("space", "action", "reason"),
    [
        (Discrete(2), 2, "not one of"),
        (Discrete(2), 0.5, "not one of"),
        (Discrete(2), None, "not made of numbers"),
        (Box(-1, 1, (2,)), [0, 1.01], "beyond the bounds"),
        (Box(-1, 1, (2,)), [0, np.nan], "NaN"),
        (Box(-1, 1, (2,)), [0], "shape"),
        (MIXED, {"gear": 1}, "parts"),
    ],
)
def test_an_action_outside_the_space_is_named_with_the_step(space, action, reason):
    with pytest.raises(InputError, match=rf"the controller '<lambda>' returned .* at step 0 .*{reason}"):
        judged(lambda _: action, env=partial(Recorder, space))


@pytest.mark.parametrize(
    ("controller", "options", "message"),
    [
        (3, {}, "cannot be called"),
        (None, {}, "cannot be called"),
        (lambda observation, stage, gain: 0, {}, "needs the arguments observation, stage, gain"),
        (lambda: 3, {}, "what it builds cannot be called"),
        ("runs/none", {}, "not a run directory"),
        (never, {"episods": 5}, "Did you mean 'episodes'"),
        (never, {"reward_range": (1, 0)}, "lowest, highest"),
        (never, {"baseline": never, "reward_range": (0, 1)}, "outside the reward_range"),
    ],
)
def test_bad_input_is_named(controller, options, message):
    with pytest.raises(InputError, match=message):
        judged(controller, **options)


def test_a_controller_is_given_the_mask_if_it_asks():
    class Masked(Coins):
        def action_masks(self):
            return np.array([self.coin == 0, True])

    first_allowed = judged(lambda observation, action_mask: int(action_mask.argmax()), env=Masked, episodes=20)
    assert first_allowed.constraints == judged(on_heads, episodes=20).constraints


@pytest.mark.parametrize("env", ENVIRONMENTS)
@pytest.mark.one_in(2)
def test_pairs_cancel_the_luck_that_both_sides_share(env):
    certificate = judged(on_heads, env=ENVIRONMENTS[env], baseline=lambda _: 1, episodes=40)
    assert certificate.improvement.mean == pytest.approx(0, abs=1e-12) and certificate.reward_error > 0.05
    assert certificate.improvement.method == "approximate" and certificate.guaranteed
    assert "not shown to be better than the baseline" in str(certificate)


def test_the_gain_is_bounded_around_the_truth_and_survives_json():
    better = judged(on_heads, baseline=never, reward_range=(0, 8))
    gain, loss = better.improvement, judged(never, baseline=on_heads, reward_range=(0, 8)).improvement
    assert 0 < gain.lower < 2 < gain.upper and loss.lower < -2 < loss.upper < 0
    assert (gain.method, gain.verdict, loss.verdict) == ("betting", "better", "worse")
    assert Certificate.from_dict(json.loads(json.dumps(better.to_dict()))) == better
    # The confidence is shared with the gain.
    assert better.constraints[0].upper > judged(on_heads).constraints[0].upper


def test_a_problem_given_as_tensors_takes_a_controller():
    cost = [Constraint("cost", at_most=3, episode_range=(0, 5))]
    certificate = certify(lambda _, stage: int(stage < 2), two_arms(), cost, baseline=never, episodes=20)
    assert (certificate.constraints[0].mean, certificate.improvement.mean) == (2, 2)


@pytest.mark.parametrize("features", ["one_hot", "mlp"])
@pytest.mark.one_in(2)
def test_a_policy_its_act_its_file_and_its_run_are_one_controller(features, tmp_path):
    agent = RPGPD(Coins, budget(1), horizon=STEPS, features=features, out=tmp_path / "run").learn(updates=3)
    agent.policy.save(tmp_path / "kept")
    forms = agent.policy, agent.policy.act, tmp_path / "kept", str(tmp_path / "run")
    first, *others = (certify(each, Coins, budget(1), episodes=60, seed=1) for each in forms)
    assert all(each == first for each in others)
    assert first.constraints[0].mean == agent.certify(60, seed=1).constraints[0].mean
    # A baseline draws its actions from a stream of its own, so it matches the controller only in the mean.
    stored, live = (judged(never, baseline=each, episodes=2000).improvement for each in (forms[3], forms[0]))
    assert stored.baseline_reward == live.baseline_reward
    assert stored.baseline_reward == pytest.approx(judged(agent.policy, episodes=2000).reward, abs=0.08)
    with pytest.raises(InputError, match="acts for 4 steps, but the horizon is 5"):
        judged(agent.policy, horizon=5)
    with pytest.raises(InputError, match="was trained with the observation space"):
        judged(load_policy(tmp_path / "run"), env=Offers)


@pytest.mark.draws
def test_the_command_exits_with_3_unless_met_and_writes_the_page(rpgpd, tmp_path):
    (tmp_path / "lake_rules.py").write_text(
        "def up(observation):\n    return 3\n\ndef down(observation):\n    return 1\n"
    )
    common = "certify", "frozen-lake", "--episodes", 200, "--quiet"
    status, out, _ = rpgpd(
        *common[:2], "lake_rules:up", *common[2:], "horizon=3", "--baseline", "lake_rules:down", "--report", "a.html"
    )
    page = (tmp_path / "a.html").read_text()
    assert status == 0 and "Verdict: met" in out and "Verdict: met" in page and "than the baseline" in page
    status, out, _ = rpgpd(*common[:2], "lake_rules:down", *common[2:], "horizon=30", "--json")
    assert (status, json.loads(out)["verdict"]) == (3, "violated")
    status, _, err = rpgpd(*common[:2], "lake_rules:upp")
    assert status == 2 and "Did you mean 'up'" in err


def test_a_batched_simulator_of_tensors_gives_each_copy_its_own_controller():
    class Counts:
        steps = 0

        def __call__(self, observation, stage):
            assert self.steps == stage and observation["policy"].shape == (1,)
            self.steps += 1
            return observation["policy"]

    cost = Constraint("cost", at_most=LIMIT, episode_range=(0, LIMIT))
    certificate = certify(Counts(), IsaacLab(Physics(size=8), final=True), [cost], episodes=16, action_range=(-1, 1))
    assert (certificate.verdict, certificate.guaranteed, certificate.episodes) == ("met", True, 16)
