import json
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest

from rpgpd_torch import RPGPD, Constraint
from tests.models.test_features import layers
from tests.problems import MIXED, Arms, Offers, Targets, cue_agent

# Runs each exported file on batches of 1 and 5, in a process where this package cannot be imported.
SERVICE = """
import pathlib, sys
sys.modules["rpgpd_torch"] = None
import numpy as np, onnxruntime, torch
for case in sorted(pathlib.Path().glob("*.npz")):
    inputs = dict(np.load(case))
    expected = inputs.pop("expected")
    session = onnxruntime.InferenceSession(case.with_suffix(".onnx"))
    module = torch.export.load(case.with_suffix(".pt2")).module()
    for size in (1, 5):
        batch = {name: each[:size] for name, each in inputs.items()}
        by_torch = module(*map(torch.as_tensor, batch.values())).detach().numpy()
        for found in (session.run(["probabilities"], batch)[0], by_torch):
            print(abs(found - expected[:size]).max())
"""


def trained(name):
    """Return an agent, and two observations."""
    if name == "table":
        return RPGPD(Arms, [Constraint("cost", at_most=1)], horizon=4, method="paper").learn(updates=9), [0, 0]
    if name == "fourier":
        return RPGPD(Offers, [], horizon=4, features="fourier").learn(updates=3), np.float32([[0, 1], [1, 0]])
    return cue_agent("box", updates=3, features=layers()) if name == "own" else cue_agent(name, updates=3)


@pytest.mark.parametrize(
    "names",
    [("table",), pytest.param(("dict", "multi_discrete", "tuple", "text", "own", "fourier"), marks=pytest.mark.slow)],
)
@pytest.mark.costly
def test_exported_policies_give_the_same_probabilities_without_the_package(names, tmp_path):
    cases = {name: trained(name) for name in names}
    for name, (agent, cues) in cases.items():
        policy, observations = agent.policy, [cues[at % 2] for at in range(5)]
        stages, inputs = np.arange(5) % policy.horizon, {}
        for leaf in policy.observations.leaves:
            values = [leaf.pick(each) for each in observations]
            inputs[leaf.name] = [list(map(ord, each.ljust(12, "\0"))) for each in values] if leaf.is_text else values
        pairs = zip(observations, stages, strict=True)
        expected = np.concatenate([policy.probs([each], at).cpu() for each, at in pairs])
        assert np.ptp(expected) > 0.01
        np.savez(tmp_path / name, **inputs, stage=stages, expected=expected)
        for suffix in ("onnx", "pt2"):
            policy.export(tmp_path / f"{name}.{suffix}")
    printed = subprocess.run([sys.executable, "-c", SERVICE], cwd=tmp_path, check=True, stdout=subprocess.PIPE).stdout
    errors = list(map(float, printed.split()))
    assert len(errors) == 4 * len(cases) and max(errors) < 1e-5


def test_an_export_takes_totals_and_no_stage_and_says_how_to_sample(tmp_path):
    limit = Constraint("cost", at_most=3, probability=0.9)
    policy = RPGPD(lambda: Targets(MIXED), [limit], horizon=2, stationary=True, width=8).learn(updates=3).policy
    policy.export(tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    facts = json.loads(session.get_modelmeta().custom_metadata_map["rpgpd"])
    sides, totals = np.float32([[0], [1]]), np.array([0.5, 3.5])
    found = session.run(facts["outputs"], {"observation": sides, "totals.cost": totals})
    expected = policy.distribution(sides, totals={"cost": totals})
    assert facts["outputs"] == list(expected) == ["probabilities", "mean", "deviation"]
    assert all(np.allclose(one, other.cpu(), atol=1e-5) for one, other in zip(found, expected.values(), strict=True))
    assert facts["continuous"][1] == {"entry": "action.push[1]", "low": -2, "high": 6} and "clip" in facts["sampling"]
    assert {"entry": "action.gear", "values": [1, 2, 3, 4]} in facts["discrete"]
    with pytest.raises(ValueError, match=r"totals\.cost"):
        session.run(None, {"observation": sides})
