"""Every kind of problem and of features trains and resumes exactly."""

import pytest

from rpgpd_torch import RPGPD, Constraint
from tests.features.test_features import layers
from tests.problems import MIXED, SKIDS, SPACES, Cues, Offers, Road, Targets, weights_of
from tests.runs.test_resume import stop_at
from tests.training.test_devices import RequireDevice

BUDGET = [Constraint("cost", at_most=2)]
KINDS = {
    "mlp": lambda: (Offers, BUDGET, {"horizon": 5, "replay_size": 400}),
    "rare-cost": lambda: (Road, SKIDS, {"horizon": 50}),
    "axes": lambda: (lambda: Targets(MIXED), [Constraint("cost", at_most=2, probability=0.9)], {"horizon": 2}),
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


@pytest.mark.parametrize(
    "kind",
    [
        each if each in ("rare-cost", "axes", "no-hidden-layer") else pytest.param(each, marks=pytest.mark.slow)
        for each in KINDS
    ],
)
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
