"""The report, the animation and a run's exports."""

import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageSequence

from rpgpd_torch import RPGPD, Constraint
from tests.problems import Arms, two_arms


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


@pytest.mark.draws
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
    assert [each[:15] for each in links] == ["data:image/png;"] * 2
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


class Dawn(Arms):
    """Draws the number of its step as a shade of grey."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    def reset(self, **options):
        self.shade = 0
        return super().reset(**options)

    def step(self, action):
        self.shade += 1
        return super().step(action)

    def render(self):
        return np.full((2, 2), self.shade, np.uint8)


def test_a_long_episode_is_filmed_evenly_in_few_frames_at_its_own_speed(rpgpd, monkeypatch):
    monkeypatch.setattr("rpgpd_torch.runs.animation.MOST_FRAMES", 8)
    RPGPD(Dawn, [], horizon=50, out="dawn").learn(updates=1)
    assert rpgpd("evaluate", "dawn", "--render", "--episodes", 2)[0] == 0
    with Image.open("dawn/episode.gif") as animation:
        frames = [
            (each.convert("L").getpixel((0, 0)), each.info["duration"]) for each in ImageSequence.Iterator(animation)
        ]
    assert frames == [(step, 800) for step in range(0, 50, 8)]
