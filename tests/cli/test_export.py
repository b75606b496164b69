"""`rpgpd export` where the `onnx` extra is not installed."""

import json
import sys
from pathlib import Path

import pytest
import torch

from rpgpd_torch import load_policy

ADVICE = "pip install '.[onnx]'"


@pytest.fixture(autouse=True)
def run_without_the_extra(rpgpd, monkeypatch):
    for module in ("onnx", "onnxruntime", "onnxscript"):
        monkeypatch.setitem(sys.modules, module, None)
    status, _, err = rpgpd("train", "frozen-lake", "horizon=3", "updates=1", "certificate.episodes=10", "--out", "run")
    assert status == 0, err


def test_the_archive_is_written_and_the_missing_extra_is_named(rpgpd):
    archive, graph = Path("run", "policy.pt2"), Path("run", "policy.onnx")
    status, out, err = rpgpd("export", "run")
    assert (status, out.splitlines()) == (0, [str(archive)])
    assert f"warning: {graph} was not written" in err and ADVICE in err
    assert not graph.exists()

    exported = torch.export.load(archive).module()(torch.arange(64), torch.full((64,), 2))
    torch.testing.assert_close(exported, load_policy("run").probs(range(64), stage=2).cpu())


def test_json_lists_what_was_written_and_what_was_not(rpgpd):
    result = json.loads(rpgpd("export", "run", "--json")[1])
    assert result["files"] == [str(Path("run", "policy.pt2"))]
    ((path, reason),) = result["missing"].items()
    assert path == str(Path("run", "policy.onnx")) and ADVICE in reason


@pytest.mark.parametrize("option", [("--format", "onnx"), ("--out", "policy.onnx")], ids=["format", "out"])
def test_asking_for_onnx_alone_is_an_error(rpgpd, option):
    status, out, err = rpgpd("export", "run", *option)
    assert (status, out) == (2, "")
    assert err.startswith("error: ") and ADVICE in err
    assert not list(Path().rglob("*.onnx"))
