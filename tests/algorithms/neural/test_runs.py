"""Every kind of problem and of features trains and resumes exactly."""

import gymnasium as gym
import numpy as np
import pytest
from torch import nn

from rpgpd_torch import RPGPD, Constraint, load_policy
from tests.algorithms.test_devices import RequireDevice
from tests.marks import slow_except
from tests.models.test_features import layers
from tests.problems import MIXED, SKIDS, SPACES, Cues, Offers, Road, Targets, weights_of
from tests.runs.test_resume import stop_at

BUDGET = [Constraint("cost", at_most=2)]
KINDS = {
    "mlp": lambda: (Offers, BUDGET, {"horizon": 5, "replay_size": 400}),
    "rare-cost": lambda: (Road, SKIDS, {"horizon": 50}),
    "axes": lambda: (lambda: Targets(MIXED), [Constraint("cost", at_most=2, probability=0.9)], {"horizon": 2}),
    "gait": lambda: (lambda: Targets(MIXED), BUDGET, {"horizon": 4, "foresight": 2}),
    "stable-bonus": lambda: (Offers, BUDGET, {"horizon": 5, "critic": "mlp", "stationary": True}),
    "on-policy": lambda: (Offers, BUDGET, {"horizon": 5, "sampling": "on_policy", "features": "fourier"}),
    "paper": lambda: (Offers, BUDGET, {"horizon": 5, "method": "paper"}),
    "warm-up": lambda: (Offers, BUDGET, {"horizon": 5, "features": layers(), "unfreeze_after": 600}),
    "no-hidden-layer": lambda: (Offers, BUDGET, {"horizon": 5, "actor_width": 0}),
    "image": lambda: (lambda: Cues(*SPACES["image"]), [], {"horizon": 1}),
}


def agent_of(kind, **more):
    env, constraints, settings = KINDS[kind]()
    return RPGPD(env, constraints, width=16, minibatch_size=32, **{"actor_width": 8} | settings, **more)


@pytest.mark.parametrize("kind", slow_except(KINDS, "rare-cost", "axes", "no-hidden-layer"))
@pytest.mark.one_in(3)
def test_a_stopped_run_ends_on_the_same_policy(kind, tmp_path):
    whole = agent_of(kind, device="cpu")
    with RequireDevice():
        whole.learn(updates=6)
    with pytest.raises(KeyboardInterrupt):
        agent_of(kind, device="cpu", out=tmp_path).learn(updates=6, callback=stop_at(3))
    env, constraints, settings = KINDS[kind]()
    own = {"features": settings["features"]} if kind == "warm-up" else {}
    resumed = RPGPD.resume(tmp_path, env=env, constraints=constraints, **own).learn()
    assert weights_of(resumed.policy) == weights_of(whole.policy)
    assert whole.policy.network.head.output.weight.any()


def test_without_a_hidden_layer_the_logits_are_linear_in_a_users_features(tmp_path):
    settings = {"features": nn.Identity(), "actor_width": 0, "out": tmp_path}
    RPGPD(Offers, BUDGET, horizon=5, **settings).learn(updates=3)
    points = np.float32([[0.2, 0.9], [0.5, 0.5], [0.8, 0.1]])
    first, middle, last = (
        load_policy(tmp_path, features=nn.Identity).probs(points, 2).double().log().diff()[:, 0].tolist()
    )
    assert abs(last - first) > 1e-3 and middle == pytest.approx((first + last) / 2, abs=1e-5)


def test_a_batch_is_sized_by_episodes_of_its_own_kind():
    class Fragile(gym.Env):
        """It ends at once under a Gaussian that explores, and lasts under the one that is delivered."""

        observation_space = action_space = gym.spaces.Box(-1, 1, (4,))

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            return np.zeros(4, np.float32), {}

        def step(self, action):
            return np.zeros(4, np.float32), 0.0, bool(abs(action).max() > 0.3), False, {}

    steps = []

    def note(metrics):
        steps.append(metrics.steps)
        if metrics.updates == 8:
            metrics.stop()

    RPGPD(Fragile, [], horizon=50, width=8, bonus_radius=0).learn(steps=20_000, callback=note)
    assert all(50 < each < 200 for each in np.diff(steps)[1:]), steps


def test_a_batch_ends_early_when_episodes_suddenly_last():
    class Stands(Offers):
        is_up = False

        def step(self, action):
            *step, _, _, info = super().step(action)
            return *step, not Stands.is_up, False, info

    steps = []

    def note(metrics):
        steps.append(metrics.steps)
        Stands.is_up = metrics.updates >= 3
        if metrics.updates == 4:
            metrics.stop()

    # Each batch should have 100 steps. The fourth is planned as 100 episodes, which would take 5,000.
    with pytest.warns(UserWarning, match="State outlives reset"):
        RPGPD(Stands, [], horizon=50, width=8).learn(steps=20_000, callback=note)
    assert 100 < steps[3] - steps[2] <= 400
