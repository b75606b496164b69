"""The manual's samples run, in the order of their page. A block that starts with `# file: NAME` is saved."""

import dataclasses
import inspect
import re
import shlex
from pathlib import Path

import pytest

import rpgpd_torch
from rpgpd_torch import RPGPD
from rpgpd_torch.algorithms.algorithm import Metrics
from rpgpd_torch.certification.certificate import Finding
from rpgpd_torch.policy.policy import Policy
from tests.models.models import save_text_model
from tests.problems import two_arms

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# The page on language models downloads two, so tests/language runs it, as a slow test.
WITH_SAMPLES = [each for each in PAGES if "```" in each.read_text("utf-8") and each.stem != "language"]
# The samples are of full size. These patterns make them small.
SMALLER = {
    r"(?<=steps=)[\d_]{7,}": "400",
    r"(steps(=|: ))\d\d_000\b": r"\g<1>1000",
    r"(?<=episodes=)200\b": "10",
    r"(?=--episodes 200)": "horizon=10 ",
    r"(?<=\[lost\], horizon=20)\)": ", episodes=20)",
    r"(?<=horizon=)[12]00\b": "20",
    r"(?<=default_rng\(0\), )20_000": "6000",
}


def smaller(text):
    for pattern, replacement in SMALLER.items():
        text = re.sub(pattern, replacement, text)
    return text


@pytest.mark.parametrize("page", WITH_SAMPLES, ids=lambda each: each.stem)
def test_the_samples_run(page, rpgpd, monkeypatch):
    monkeypatch.setattr("rpgpd_torch.algorithms.rollouts.ON_POLICY_UPDATES", 10)
    monkeypatch.setattr("rpgpd_torch.algorithms.rollouts.OFF_POLICY_UPDATES", 10)
    monkeypatch.setattr("rpgpd_torch.certification.trial.LEAST_EPISODES", 50)
    monkeypatch.setattr("rpgpd_torch.certification.trial.TABLE_TRIAL", 1)
    monkeypatch.syspath_prepend(Path.cwd())
    if page.name == "README.md":
        Path("tickets.csv").write_text("text,team\n" + "pay,billing\nlate,delivery\n" * 30)
        save_text_model("bert", Path("sentence-transformers/all-MiniLM-L6-v2"))
    monkeypatch.setattr("rpgpd_torch.algorithms.offline.constants.ROUNDS", 20)
    names = {}
    for language, code in BLOCK.findall(smaller(page.read_text("utf-8"))):
        if saved := re.match(r"# file: (.+)", code):
            Path(saved[1]).write_text(code)
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            for program, *arguments in map(shlex.split, code.splitlines()):
                status, _, err = rpgpd(*arguments)
                assert (program, status) == ("rpgpd", 0), err


@pytest.mark.slow
def test_the_first_example_prints_the_certificate_that_is_shown(capsys):
    (_, code), (_, shown) = BLOCK.findall((ROOT / "README.md").read_text("utf-8"))[:2]
    exec(code, {})
    figure = re.compile(r"\b[\da-f]{12}\b|\d[\d,.]*")  # The hash and the numbers may differ on another processor.
    assert figure.sub("#", capsys.readouterr().out) == figure.sub("#", shown)


@pytest.mark.parametrize("page", PAGES, ids=lambda each: each.stem)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.is_dir() if target.endswith("/") else path.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_the_architecture_names_files_that_exist():
    named = re.findall(r"`([\w/-]+(?:/|\.py))`", (ROOT / "docs/architecture.md").read_text("utf-8"))
    assert [each for each in named if not ((ROOT / "rpgpd_torch" / each).exists() or (ROOT / each).exists())] == []
    assert {f"{each.parent.name}/" for each in (ROOT / "rpgpd_torch").glob("*/__init__.py")} <= set(named)


def signature_of(function):
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def test_the_api_reference_agrees_with_the_code():
    first_cells = " ".join(re.findall(r"^\|([^|]*)\|", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE))
    listed = dict(re.findall(r"`(?!rpgpd_torch)([\w.]+)([^`]*)`", first_cells))
    owners = {name: getattr(rpgpd_torch, name) for name in rpgpd_torch.__all__}
    owners |= {"Policy": RPGPD(two_arms(), []).policy, "Finding": Finding, "Metrics": Metrics}
    expected = {*rpgpd_torch.__all__} - {"Certificate"}
    expected |= {f"RPGPD.{name}" for name in vars(RPGPD) if not name.startswith("_")}
    expected |= {f"Policy.{name}" for name in vars(Policy) if not name.startswith("_")} - {
        "Policy.train",
        "Policy.forward",
    }
    fields = {
        f"{kind.__name__}.{each.name}"
        for kind in (rpgpd_torch.Certificate, Finding, Metrics)
        for each in dataclasses.fields(kind)
        if not each.name.startswith("_")
    }
    assert expected | fields <= listed.keys()
    for name in listed.keys() - fields:
        owner, _, member = name.partition(".")
        found = getattr(owners[owner], member) if member else owners[owner]
        assert listed[name] == (signature_of(found) if callable(found) and name != "InputError" else ""), name
