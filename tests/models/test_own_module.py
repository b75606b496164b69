"""A user's module learns although it is in half precision, or has layers that gather statistics."""

from functools import partial

import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box, Dict
from torch import nn
from torch.testing import assert_close

from rpgpd_torch import RPGPD, load_policy
from rpgpd_torch.models.encoder import Custom, Treatment
from rpgpd_torch.spaces.observations import Rows
from tests.problems import SPACES, Cues, cue_agent, weights_of

# A pressure and a temperature, which saturate a tanh unless they are scaled.
AIR = np.float32([[100_500, 290], [101_500, 290]])
VENT = partial(Cues, Box(0, 2e5, (2,)), list(AIR))


def seeded(build):
    def make(*arguments):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            return build(*arguments)

    return make


class Mixed(nn.Module):
    """Its first layer is in `dtype`, and it casts by name. Both kinds of half precision hold its weights exactly."""

    def __init__(self, dtype):
        super().__init__()
        self.first, self.last, self.dtype = nn.Linear(2, 8), nn.Linear(8, 5), dtype
        for each in self.first.parameters():
            each.data = ((64 * each.data).round() / 64).to(dtype)

    def forward(self, rows):
        rows = rows.half() if self.dtype == torch.float16 else rows.to(dtype=self.dtype)
        return self.last(self.first(rows).tanh().float())


class Running(nn.Module):
    """A normaliser as robot learners write it."""

    def __init__(self):
        super().__init__()
        for name, value in (("mean", torch.zeros(2)), ("square", torch.ones(2)), ("count", torch.tensor(0))):
            self.register_buffer(name, value)

    def forward(self, rows):
        if self.training:
            self.count += len(rows)
            self.mean.lerp_(rows.mean(0), len(rows) / self.count)
            self.square.lerp_((rows - self.mean).square().mean(0), len(rows) / self.count)
        return nn.functional.dropout((rows - self.mean) / (self.square + 1).sqrt(), 0.1, self.training)


def after(norm):
    return seeded(lambda: nn.Sequential(norm(), nn.Linear(2, 8), nn.Tanh()))


def interrupted_and_not(make, folder, **settings):
    """Return the policies of a run that is resumed half way, and of one that is not."""
    RPGPD(make, [], horizon=1, out=folder, **settings).learn(updates=2)
    modules = {key: settings[key] for key in settings.keys() & {"features", "action_map"}}
    resumed = RPGPD.resume(folder, make, **modules).learn(updates=2)
    return resumed.policy, RPGPD(make, [], horizon=1, **settings).learn(updates=2).learn(updates=2).policy


@pytest.mark.parametrize(("key", "dtype"), [("features", torch.float16), ("action_map", torch.bfloat16)])
@pytest.mark.one_in(2)
def test_half_precision_trains_resumes_and_loads_exactly_as_float32(key, dtype, tmp_path):
    make, more = partial(Cues, *SPACES["box"]), {"action_features": np.eye(2) / 3} if key == "action_map" else {}
    half = partial(seeded(Mixed), dtype)
    module, in_float32 = half(), seeded(Mixed)(torch.float32)
    for each in (module, in_float32):
        expected = RPGPD(make, [], horizon=1, **{key: each}, **more).learn(updates=2).learn(updates=2).policy
    resumed, whole = interrupted_and_not(make, tmp_path, **{key: lambda: half()}, **more)
    loaded, cues = load_policy(tmp_path, **{key: half()}), SPACES["box"][1]
    assert weights_of(whole) == weights_of(resumed) == weights_of(loaded) == weights_of(expected)
    assert loaded.probs(cues, 0).equal(expected.probs(cues, 0))
    assert module.first.weight.equal(in_float32.first.weight.to(dtype)) and module.first.weight.dtype == dtype
    assert not in_float32.first.weight.equal(half().first.weight.float())


@pytest.mark.parametrize("suffix", ["pt2", pytest.param("onnx", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "build",
    [lambda: Mixed(torch.float16), lambda: after(partial(nn.LazyBatchNorm1d, dtype=torch.bfloat16))()],
    ids=["casting", "lazy"],
)
@pytest.mark.brisk
@pytest.mark.one_in(2)
def test_a_module_in_half_precision_learns_and_is_exported(build, suffix, tmp_path):
    agent, cues = cue_agent("box", updates=24, features=seeded(build)(), out=tmp_path)
    probs, path = agent.policy.probs(cues, 0), tmp_path / f"policy.{suffix}"
    assert probs.diagonal().min() > 0.8
    load_policy(tmp_path, features=build).export(path)
    inputs = {"observation": np.float32(cues), "stage": np.zeros(2, np.int64)}
    if suffix == "onnx":
        found = torch.as_tensor(onnxruntime.InferenceSession(path).run(None, inputs)[0])
    else:
        found = torch.export.load(path).module()(*map(torch.as_tensor, inputs.values()))
    assert_close(found, probs, atol=1e-5, rtol=0)


def test_a_description_without_a_treatment_keeps_the_module_as_it_is():
    module = nn.Sequential(nn.BatchNorm1d(2)).half()
    encoder = Custom(Rows(Box(0, 1, (2,))), module, Treatment.stored({"kind": "custom", "class": "Sequential"}))
    assert encoder.module is module and not encoder.observe(torch.ones(3, 2))


@pytest.mark.parametrize(
    ("norm", "shape"),
    [
        (partial(nn.BatchNorm1d, 3), (3,)),
        (nn.LazyBatchNorm2d, (3, 2, 4)),
        (partial(nn.BatchNorm3d, 3, affine=False), (3, 2, 2, 2)),
        (partial(nn.InstanceNorm1d, 3, track_running_stats=True), (3, 4)),
    ],
)
def test_a_new_norm_has_the_mean_and_variance_of_all_its_inputs(norm, shape):
    module = nn.Sequential(norm(), nn.Flatten())
    encoder = Custom(Rows(Box(-1e3, 1e3, shape)), module).eval()
    values = 100 + 7 * torch.randn(40, *shape, generator=torch.Generator().manual_seed(0))
    for batch in values.flatten(1).split([1, 30, 9]):
        encoder.observe(batch)
    variance, mean = torch.var_mean(values.transpose(0, 1).flatten(1), 1, correction=0)
    assert_close((module[0].running_mean, module[0].running_var), (mean, variance), rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    "build",
    [
        after(partial(nn.BatchNorm1d, 2)),
        after(Running),
        seeded(lambda: nn.Sequential(nn.Linear(2, 8), nn.LazyBatchNorm1d(), nn.Tanh())),
        lambda: nn.BatchNorm1d(2, affine=False),
    ],
    ids=["first", "own", "inner", "nothing to train"],
)
@pytest.mark.brisk
@pytest.mark.one_in(4)
def test_raw_readings_are_learnt_through_a_new_normaliser(build, tmp_path):
    agent = RPGPD(VENT, [], horizon=1, features=build, out=tmp_path).learn(updates=24)
    assert agent.policy.probs(AIR, 0).diagonal().min() > 0.8
    assert load_policy(tmp_path, features=build).probs(AIR, 0).equal(agent.policy.probs(AIR, 0))


@pytest.mark.parametrize("norm", [lambda: nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)), Running])
@pytest.mark.one_in(2)
def test_statistics_go_on_exactly_when_a_run_is_resumed(norm, tmp_path):
    resumed, whole = interrupted_and_not(VENT, tmp_path, features=after(norm))
    assert weights_of(resumed) == weights_of(whole)


def test_a_pretrained_norm_keeps_its_statistics(tmp_path):
    build = after(partial(nn.BatchNorm1d, 2))
    module, from_file = build(), build()
    module[0].running_mean.fill_(3.0)
    torch.save(module.state_dict(), tmp_path / "weights.pt")
    RPGPD(VENT, [], horizon=1, features=module, out=tmp_path / "run").learn(updates=1)
    RPGPD(VENT, [], horizon=1, features=from_file, pretrained=tmp_path / "weights.pt").learn(updates=1)
    resumed = RPGPD.resume(tmp_path / "run", VENT, features=build()).learn(updates=1).policy.network.encoder.module
    for each in (module, from_file, resumed):
        assert (each[0].running_mean.tolist(), each[0].running_var.tolist()) == ([3, 3], [1, 1])


@pytest.mark.parametrize("is_queue", [False, True])
@pytest.mark.one_in(2)
def test_an_action_maps_new_norm_gets_the_statistics_of_the_items(is_queue, tmp_path):
    make = partial(Cues, Dict(items=Box(0, 2e5, (2, 2))), [{"items": AIR}, {"items": AIR[::-1]}]) if is_queue else VENT
    settings = {"action_map": after(partial(nn.BatchNorm1d, 2)), "action_features": "items" if is_queue else AIR}
    resumed, whole = interrupted_and_not(make, tmp_path, **settings)
    norm = whole.network.head.items.first[0]
    assert (norm.running_mean.tolist(), norm.running_var.tolist()) == ([101_000, 290], [500**2, 0])
    assert weights_of(resumed) == weights_of(whole)


def test_the_hook_of_spectral_norm_finds_the_largest_singular_value():
    module = seeded(lambda: nn.utils.spectral_norm(nn.Linear(2, 64)))()
    cue_agent("box", updates=6, features=module)
    assert torch.linalg.matrix_norm(module.weight, 2).item() == pytest.approx(1, abs=0.2)
