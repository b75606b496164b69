"""Device mistakes, found without a GPU; and real runs wherever there is one."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode

from rpgpd_torch import RPGPD, Constraint, Simplex, load_policy
from rpgpd_torch.algorithms import build
from rpgpd_torch.algorithms.settings import choose_device
from rpgpd_torch.config.schema import Amount
from rpgpd_torch.finite import sampling as simulator
from rpgpd_torch.runs.state import Capture, Restore
from rpgpd_torch.streams import torch_generator
from rpgpd_torch.tasks import paper
from tests.algorithms.neural.test_items import TRAITS, Dispatch, Shop
from tests.data.labelled import drawn, errors, expected, read
from tests.elsewhere import elsewhere
from tests.marks import ON_BOTH, slow_except
from tests.policy.test_history import Recall
from tests.problems import CPU, MIXED, SKIDS, SPACES, Arms, Cues, Offers, Road, Targets, cue_agent, two_arms

BUDGET, META = [Constraint("cost", at_most=2)], torch.device("meta")
NEURAL = {
    "mlp": (Offers, BUDGET, {"horizon": 5}),
    "on-policy": (Offers, BUDGET, {"horizon": 5, "sampling": "on_policy", "features": "fourier", "method": "paper"}),
    "rare-cost": (Road, SKIDS, {"horizon": 50, "episodes_per_update": 32, "replay_ratio": 0.5}),
    "stable-bonus": (Offers, BUDGET, {"horizon": 5, "critic": "mlp"}),
    "axes": (lambda: Targets(MIXED), [Constraint("cost", at_most=2, probability=0.9)], {"horizon": 2}),
    "catalogue": (lambda: Shop(masks=True), BUDGET, {"horizon": 1, "action_features": TRAITS}),
    "queue": (Dispatch, BUDGET, {"horizon": 1, "action_features": "jobs"}),
    "history of shares": (lambda: Recall(Simplex(3)), BUDGET, {"horizon": 3, "history": 2}),
    "frozen": (lambda: Cues(*SPACES["box"]), [], {"horizon": 1, "unfreeze_after": 32}),
    **{name: (lambda name=name: Cues(*SPACES[name]), [], {"horizon": 1}) for name in ("dict", "tuple", "text")},
}
TABLES = {
    "stepped": (Arms, BUDGET, {"horizon": 5}),
    "counts": (two_arms(bernoulli=True), BUDGET, {"sampling": "on_policy"}),
    "single-episodes": (Arms, [Constraint("cost", at_most=2, probability=0.9)], {"horizon": 3, "stationary": True}),
    "features": (paper.problem(), [Constraint("utility", at_least=2.14)], {"method": "paper", "solver": "autograd"}),
}
MAKERS = {
    *(torch.tensor, torch.as_tensor, torch.zeros, torch.ones, torch.empty, torch.full, torch.eye, torch.arange),
    *(torch.linspace, torch.rand, torch.randn, torch.randint, torch.randperm, torch.triu_indices),
}


class RequireDevice(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        assert function not in MAKERS or (kwargs or {}).get("device") is not None, f"{function} has no device"
        return function(*args, **(kwargs or {}))


def two_updates(run):
    allowance = run.allow(Amount(updates=2))
    return [run.account(run.algorithm.update(allowance), allowance, 1.0) for _ in range(2)]


def test_the_two_checks_can_fail():
    with RequireDevice(), pytest.raises(AssertionError, match="has no device"):
        torch.zeros(2)
    with FakeTensorMode(allow_non_fake_inputs=True):
        with pytest.raises(RuntimeError, match="device"):
            torch.zeros(2, device=META) + torch.zeros(2)
        with pytest.raises(RuntimeError):
            bool(torch.zeros((), device=META))


@pytest.mark.parametrize("name", [*NEURAL, *TABLES])
@pytest.mark.one_in(2)
def test_no_update_makes_a_tensor_without_a_device(name):
    env, constraints, settings = (NEURAL | TABLES)[name]
    small = {"minibatch_size": 16, "episodes_per_update": 8, "replay_ratio": 8} if name in NEURAL else {}
    agent = RPGPD(env, constraints, device="cpu", **small | settings)
    with RequireDevice():
        assert agent.learn(updates=3).certify(10).episodes == 10


@pytest.fixture
def binomial_on_meta(monkeypatch):
    """PyTorch has no meta kernel for it. A product checks shapes and devices in the same way."""
    monkeypatch.setattr(torch, "binomial", lambda count, chance, generator: count * chance)


@pytest.fixture
def on_meta(monkeypatch, binomial_on_meta):
    """Make `device` mean the meta device, which has no generators of its own."""
    monkeypatch.setattr("rpgpd_torch.runs.run.choose_device", lambda *arguments: META)
    for module in (build, simulator):
        monkeypatch.setattr(module, "torch_generator", lambda seed, device: torch.Generator())


@pytest.mark.parametrize("name", slow_except(NEURAL, "rare-cost", "stable-bonus", "axes"))
@pytest.mark.one_in(3)
def test_a_neural_update_stays_on_its_device_and_a_fit_never_waits_on_the_host(name, on_meta):
    env, constraints, settings = NEURAL[name]
    with elsewhere() as device:
        learner = RPGPD(env, constraints, minibatch_size=16, **settings)._run
        *_, metrics = two_updates(learner)
        network, before = learner.algorithm, (device.reads, device.uploads)
        with torch.no_grad():
            errors = network.fit(torch.ones((), device=META), network.schedule(0.0))
        # A CUDA graph can capture neither.
        assert (device.reads, device.uploads) == before and all(before) and {each.device for each in errors} == {META}
    assert {each.device for each in vars(metrics).values() if isinstance(each, torch.Tensor)} == {META}


def test_the_stand_in_with_values_can_fail():
    with elsewhere() as device:
        ones = torch.ones(2, device=META)
        with pytest.raises(AssertionError, match="mixes devices"):
            ones + torch.ones(2)
        assert (device.reads, float((ones + 1).sum()), device.reads) == (0, 4.0, 1)


@pytest.mark.parametrize("name", TABLES)
def test_a_tables_whole_update_stays_on_its_device_and_gives_the_same_policy(name, monkeypatch):
    env, constraints, settings = TABLES[name]
    expected = RPGPD(env, constraints, device="cpu", **settings).learn(updates=2).policy.network.logits
    monkeypatch.setattr("rpgpd_torch.runs.run.choose_device", lambda *arguments: META)
    monkeypatch.setattr(simulator, "torch_generator", lambda seed, device: torch_generator(seed, CPU))
    with elsewhere():
        learner = RPGPD(env, constraints, **settings)._run
        learner.algorithm.differentiates = True  # The stand-in's views do not work in inference mode.
        assert len(two_updates(learner)) == 2
        found = learner.algorithm.actor()[0]
        assert found.device == META
        torch.testing.assert_close(found.cpu(), expected.data)


def test_a_tables_update_reads_values_a_few_times_and_never_by_stage(monkeypatch):
    """Finding new edges and the look-ahead search are what read them."""
    monkeypatch.setattr("rpgpd_torch.runs.run.choose_device", lambda *arguments: META)
    monkeypatch.setattr(simulator, "torch_generator", lambda seed, device: torch_generator(seed, CPU))
    with elsewhere() as device:
        learner = RPGPD(two_arms(horizon=50), [Constraint("cost", at_most=25)], pool_stages=True)._run
        learner.algorithm.differentiates, before = True, device.reads
        learner.algorithm.update(learner.allow(Amount(updates=1)))
        assert 0 < device.reads - before < 40


def test_auto_keeps_a_small_table_on_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert RPGPD("FrozenLake8x8-v1", []).learn(updates=1).certify(5).episodes == 5
    assert [choose_device("auto", each).type for each in (25_600, 10**8, None)] == ["cpu", "cuda", "cuda"]


@pytest.mark.parametrize("is_own", [True, False])
def test_only_a_built_in_network_acts_from_a_copy_on_the_cpu(is_own, monkeypatch):
    """A user's module may hold tensors of its device that no copy would move."""
    features = {"features": torch.nn.Linear(2, 3)} if is_own else {}
    actor = RPGPD(
        lambda: Cues(*SPACES["tuple" if not is_own else "box"]), [], horizon=1, device="cpu", **features
    )._run.algorithm.actor
    monkeypatch.setattr(actor.cache, "device", torch.device("cuda"))
    assert (actor.rule() is actor) == is_own


def test_a_users_module_stays_on_its_device_when_the_simulator_is_on_another():
    seen, module = set(), torch.nn.Linear(2, 3)
    module.register_forward_pre_hook(lambda _, inputs: seen.add(inputs[0].device))
    with elsewhere():
        actor = RPGPD(Offers, [], horizon=1, device="cpu", features=module)._run.algorithm.actor
        rows, stages = torch.ones(4, 2, device=META), torch.zeros(4, dtype=torch.int64, device=META)
        assert actor.on_device(META)(rows, stages, rows[:, :0]).device == META and seen == {CPU}


def test_a_generator_saved_on_another_kind_of_device_starts_a_repeatable_stream():
    capture = Capture()
    tree = capture(torch.Generator().manual_seed(1)) | {"device": "cuda"}
    capture.tensors["0"] = capture.tensors["0"][:16]  # The size of CUDA's state.
    seeds = {Restore(capture.tensors, CPU)(torch.Generator().manual_seed(each), tree).initial_seed() for each in (1, 2)}
    assert len(seeds) == 1


@pytest.mark.cuda
@pytest.mark.parametrize("name", [*NEURAL, *TABLES])
def test_a_run_moves_between_cuda_and_the_cpu(name, tmp_path):
    env, constraints, settings = (NEURAL | TABLES)[name]
    agent = RPGPD(env, constraints, device="cuda", out=tmp_path, **settings).learn(updates=3)
    assert next(agent.policy.parameters()).is_cuda and agent.certify(50).episodes == 50
    for device in ("cpu", "cuda"):
        before = load_policy(tmp_path).state_dict()
        agent = RPGPD.resume(tmp_path, env, constraints, device=device)
        torch.testing.assert_close(agent.policy.state_dict(), before, check_device=False)
        assert next(agent.learn(updates=2).policy.parameters()).device.type == device


@pytest.mark.brisk
@pytest.mark.parametrize("device", ON_BOTH)
def test_bfloat16_features_learn_and_keep_their_weights_in_float32(device):
    module, seen = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh()), set()
    module[0].register_forward_hook(lambda _, inputs, output: seen.add((output.dtype, output.device.type)))
    agent, cues = cue_agent("box", updates=20, features=module, precision="bf16", device=device)
    assert (torch.bfloat16, device) in seen and {each.dtype for each in agent.policy.parameters()} == {torch.float32}
    assert agent.policy.probs(cues, 0).diagonal().min() > 0.7


@pytest.mark.learns
@pytest.mark.parametrize("device", ON_BOTH)
@pytest.mark.parametrize("features", ["bins", "mlp"])
def test_a_run_on_rows_keeps_its_rate_and_resumes_on_the_cpu(features, device, tmp_path):
    rows, budget, new = read(drawn(3000)), [errors(0.15)], drawn(2000, seed=1)
    agent = RPGPD(rows, budget, features=features, device=device, out=tmp_path).learn()
    assert next(agent.policy.parameters()).device.type == device and agent.certify().guaranteed
    right, answered = expected(RPGPD.resume(tmp_path, rows, budget, device="cpu").policy, new)
    assert 1 - right.sum() / answered.sum() < 0.175 and right.mean() > 0.2
