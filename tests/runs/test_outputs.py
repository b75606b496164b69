"""The report, the animation and the exported graphs."""

import json
import re
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
from PIL import Image

from rpgpd_torch import RPGPD, Constraint
from tests.features.test_features import layers
from tests.problems import Arms, Offers, cue_agent, two_arms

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


def test_exported_policies_give_the_same_probabilities_without_the_package(tmp_path):
    cases = {name: cue_agent(name, updates=3) for name in ("multi_discrete", "tuple", "dict", "text")}
    cases["own"] = cue_agent("box", updates=3, features=layers())
    cases["table"] = RPGPD(Arms, [Constraint("cost", at_most=1)], horizon=4, method="paper").learn(updates=9), [0, 0]
    cases["fourier"] = RPGPD(Offers, [], horizon=4, features="fourier").learn(updates=3), np.float32([[0, 1], [1, 0]])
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


def test_the_export_command_writes_both_formats(rpgpd):
    RPGPD(two_arms(), [], out="run").learn(updates=1)
    files = json.loads(rpgpd("export", "run", "--json")[1])["files"]
    assert files == ["run/policy.pt2", "run/policy.onnx"] and all(Path(each).stat().st_size for each in files)
    assert rpgpd("export", "run", "--out", "policy.txt")[0] == 2


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        if self.tags and self.tags[-1][0] not in ("title", "style") and data.strip():
            self.text.append(data.strip())


def test_the_report_is_offline_starts_with_the_verdict_and_keeps_names_as_text(tmp_path):
    name = "<script>alert(1)</script> $x^{$"
    agent = RPGPD(two_arms(), [Constraint(name, at_most=9, signal="cost", episode_range=(0, 5))], out=tmp_path).learn(
        updates=5
    )
    assert Page(tmp_path / "report.html").text[0] == "Verdict: not certified"
    agent.certify()
    page = Page(tmp_path / "report.html")
    assert page.text[0] == "Verdict: met"
    assert name in page.text and "script" not in dict(page.tags)
    links = [value for _, attributes in page.tags for key, value in attributes.items() if key in ("src", "href")]
    assert [each[:15] for each in links] == ["data:image/png;"]
    assert re.search("the optimum is 5.000000.*anchor_rate", " ".join(page.text), re.DOTALL)


def test_render_saves_an_animation_where_the_environment_can_draw(rpgpd, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setenv("SDL_AUDIODRIVER", "dummy")
    RPGPD("CartPole-v1", [], horizon=6, out="pole").learn(updates=1)
    assert rpgpd("evaluate", "pole", "--render", "--episodes", 2)[0] == 0
    with Image.open("pole/episode.gif") as animation:
        assert animation.n_frames > 3
    RPGPD(Arms, [], horizon=2, out="arms").learn(updates=1)
    status, _, err = rpgpd("evaluate", "arms", "--render")
    assert (status, "cannot draw" in err) == (2, True)
