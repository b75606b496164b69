"""Every kind of problem and of features trains, resumes exactly, and stays on its device."""

import pytest
import torch

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.network import constants
from rpgpd_torch.settings.schema import Amount
from rpgpd_torch.training import build_replay_loop
from tests.data.test_hazards import SKIDS, Road
from tests.elsewhere import elsewhere
from tests.features.test_features import layers
from tests.problems import MIXED, SPACES, Cues, Offers, Targets, weights_of
from tests.runs.test_resume import stop_at
from tests.training.test_devices import META, RequireDevice

BUDGET = [Constraint("cost", at_most=2)]
KINDS = {
    "mlp": lambda: (Offers, BUDGET, {"horizon": 5, "replay_size": 400}),
    "rare-cost": lambda: (Road, SKIDS, {"horizon": 50}),
    "axes": lambda: (lambda: Targets(MIXED), [Constraint("cost", at_most=2, probability=0.9)], {"horizon": 2}),
    "stable-bonus": lambda: (Offers, BUDGET, {"horizon": 5, "critic": "mlp", "stationary": True}),
    "on-policy": lambda: (Offers, BUDGET, {"horizon": 5, "sampling": "on_policy", "features": "fourier"}),
    "paper": lambda: (Offers, BUDGET, {"horizon": 5, "method": "paper"}),
    "warm-up": lambda: (Offers, BUDGET, {"horizon": 5, "features": layers(), "unfreeze_after": 600}),
    "image": lambda: (lambda: Cues(*SPACES["image"]), [], {"horizon": 1}),
}


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    monkeypatch.setattr(constants, "SAMPLE", 512)


def agent_of(kind, **more):
    env, constraints, settings = KINDS[kind]()
    return RPGPD(env, constraints, width=16, actor_width=8, replay_ratio=0.05, **settings, **more)


@pytest.mark.parametrize(
    "kind",
    [each if each in ("rare-cost", "axes") else pytest.param(each, marks=pytest.mark.slow) for each in KINDS],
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


@pytest.mark.parametrize("kind", ["rare-cost", "axes"])
def test_a_fit_never_waits_on_the_host(kind, monkeypatch):
    monkeypatch.setattr("rpgpd_torch.training.learner.choose_device", lambda *arguments: META)
    monkeypatch.setattr(build_replay_loop, "torch_generator", lambda seed, device: torch.Generator())
    with elsewhere() as device:
        learner = agent_of(kind)._run.learner
        assert len(list(learner.train(learner.allow_more(Amount(updates=2))))) == 2
        network, reads = learner.loop.learner, device.reads
        with torch.no_grad():
            errors = network.fit(torch.ones((), device=META), network.schedule(0.0))
        assert device.reads == reads and {each.device for each in errors} == {META}
