"""A real cluster of two nodes, both on this machine's loopback address."""

import json
from contextlib import closing
from functools import partial
from pathlib import Path

import psutil
import pytest

from rpgpd_torch import RPGPD
from rpgpd_torch.envs.engines import RayEngine, without_ray_api_server
from tests.problems import Offers, weights_of
from tests.sources.test_workers import BUDGET, Mortal

pytestmark = pytest.mark.slow

USERS_MODULE = """
import os, pathlib, ray, sys
from rpgpd_torch.tasks import paper

def problem(notes):
    if ray.get_runtime_context().worker.mode == ray.WORKER_MODE:
        copies = [each for each in sys.path if "py_modules" in each and pathlib.Path(each, "only_here.py").exists()]
        pathlib.Path(notes, ray.get_runtime_context().get_node_id()).write_text("sent" if copies else "not sent")
        if not pathlib.Path(notes, "died").exists():
            pathlib.Path(notes, "died").touch()
            os.kill(os.getpid(), 9)
    return paper.problem()
"""


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")  # Keeps every node on the loopback address.
    from ray.cluster_utils import Cluster

    node = {"num_cpus": 1, "node_ip_address": "127.0.0.1", "object_store_memory": 100_000_000}
    with without_ray_api_server():
        nodes = Cluster(initialize_head=True, head_node_args={**node, "include_dashboard": False})
    nodes.add_node(**node)
    yield nodes
    nodes.shutdown()


def test_a_sweep_uses_both_nodes_and_retries_a_killed_run(cluster, rpgpd, tmp_path):
    (tmp_path / "notes").mkdir()
    Path("only_here.py").write_text(USERS_MODULE)
    common = "paper-off-policy", "updates=300", "certificate.episodes=500", "--seeds", 4, "--workers", 2, "--json"
    env = "env.factory=only_here:problem", f"env.kwargs.notes={tmp_path / 'notes'}"
    status, out, _ = rpgpd("sweep", *common, *env, "--engine", "ray", "--address", cluster.address)
    assert status == 0
    assert json.loads(out)["table"] == json.loads(rpgpd("sweep", *common, "--out", "local")[1])["table"]
    by_node = [each.read_text() for each in (tmp_path / "notes").iterdir() if each.name != "died"]
    assert by_node == ["sent", "sent"]


def test_collection_survives_a_killed_worker_and_a_lost_node(cluster, tmp_path):
    def lose_a_node(metrics):
        if metrics.updates == 3:
            cluster.remove_node(next(iter(cluster.worker_nodes)), allow_graceful=False)

    settings = {"horizon": 5, "device": "cpu", "workers": 2, "engine": "ray", "ray_address": cluster.address}
    spread = RPGPD(partial(Mortal, tmp_path / "died"), BUDGET, **settings).learn(updates=6, callback=lose_a_node)
    assert list(tmp_path.glob("died-*"))
    assert weights_of(spread.policy) == weights_of(
        RPGPD(Offers, BUDGET, horizon=5, device="cpu").learn(updates=6).policy
    )


def test_without_an_address_a_local_instance_is_started(rpgpd):
    status, out, _ = rpgpd("sweep", "paper-off-policy", "updates=5", "--engine", "ray", "--workers", 1, "--json")
    assert (status, json.loads(out)["table"][0]["runs"]) == (0, 1)


def test_a_local_instance_has_no_api_server():
    with closing(RayEngine(1, None)):
        programs = {Path(word).name for each in psutil.Process().children() for word in each.cmdline()[:3]}
    assert "raylet" in programs and "dashboard.py" not in programs
