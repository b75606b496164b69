"""The manual's samples run, in the order of their page. A block that starts with `# file: NAME` is saved."""

import re
import shlex
from pathlib import Path

import pytest

from rpgpd_torch import RPGPD

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [each for each in PAGES if "```" in each.read_text("utf-8")], ids=lambda each: each.stem
)
def test_the_samples_run(page, rpgpd, monkeypatch):
    if page.name == "README.md":
        # Its sample is a full-length run.
        learn = RPGPD.learn
        monkeypatch.setattr(RPGPD, "learn", lambda agent, steps: learn(agent, steps // 1000))
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if saved := re.match(r"# file: (.+)", code):
            Path(saved[1]).write_text(code)
        elif language == "python":
            exec(code, names)
        else:
            for program, *arguments in map(shlex.split, code.splitlines()):
                status, _, err = rpgpd(*arguments)
                assert (program, status) == ("rpgpd", 0), err


@pytest.mark.parametrize("page", PAGES, ids=lambda each: each.stem)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
