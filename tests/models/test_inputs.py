"""Blocks of a network's inputs together: a queue beside pretrained features, and a history of actions' features."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, Text
from pytest import approx
from safetensors.torch import save_file
from torch import nn

from rpgpd_torch import RPGPD, InputError, load_policy
from rpgpd_torch.constraints import Spending
from rpgpd_torch.models.actor import ActorHead, Network
from rpgpd_torch.models.built_in import Plain
from rpgpd_torch.models.inputs import History, Queue
from rpgpd_torch.models.items import ItemMap, Items
from rpgpd_torch.policy.policy import Masking, Policy, policy_hash
from rpgpd_torch.spaces.actions import read_actions
from rpgpd_torch.spaces.observations import Rows
from tests.models.models import save_image_model, save_text_model
from tests.policy.test_deployed import exported

ORDERS = {
    "text": (Text(5), ["big", "small"]),
    "image": (Box(0, 1, (8, 8, 3)), [np.zeros((8, 8, 3), np.float32), np.ones((8, 8, 3), np.float32)]),
    "numbers": (Box(0, 1, (2,)), list(np.eye(2, dtype=np.float32))),
}


class Orders(gym.Env):
    """The order says whether the size of a job pays or costs. Ignoring it earns 0, and the optimum is 0.5."""

    action_space = Discrete(3)

    def __init__(self, kind, key="order"):
        (space, self.orders), self.key = ORDERS[kind], key
        self.observation_space = Dict({key: space, "jobs": Box(-1, 1, (3, 1)), "action_mask": MultiBinary(3)})

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.order, self.jobs = self.np_random.integers(2), self.np_random.uniform(-1, 1, (3, 1)).astype(np.float32)
        return {self.key: self.orders[self.order], "jobs": self.jobs, "action_mask": np.ones(3, np.int8)}, {}

    def step(self, job):
        reward = float(self.jobs[job, 0] * (1 - 2 * self.order))
        return self.reset()[0], reward, True, False, {}


def dispatcher(env, **settings):
    return RPGPD(env, [], horizon=1, action_features="jobs", episodes_per_update=50, device="cpu", **settings)


@pytest.mark.parametrize("width", [1, 3, 8])
def test_an_embedding_of_any_width_carries_the_queue(width):
    queue = Queue(Rows(Dict(a=Box(0, 9, (2,)), jobs=Box(0, 9, (2, 1)), z=Box(0, 9, (1,))), "jobs"))
    rows, embeddings = torch.arange(5.0)[None], -torch.arange(float(width))[None]
    carried = queue.insert(embeddings, rows)
    assert queue.read(carried).tolist() == queue.read(rows).tolist() == [[2, 3]]
    assert queue.remove(carried).equal(embeddings)


@pytest.mark.brisk
@pytest.mark.slow
def test_a_queue_is_learnt_beside_a_frozen_text_model_which_sees_each_text_once(tmp_path):
    save_text_model("bert", tmp_path)
    agent = dispatcher(partial(Orders, "text"), pretrained=tmp_path).learn(episodes=600)
    assert agent.certify(300).reward > 0.35
    assert len(agent._run.algorithm.actor.cache.digests) <= 4  # Two more were sampled to size the head.
    facts, run = exported(agent.policy, tmp_path / "policy.pt2")
    assert facts["inputs"] == ["input_ids", "attention_mask", "observation.action_mask", "observation.jobs", "stage"]
    seen = Orders("text").reset(seed=0)[0] | {"action_mask": np.int8([1, 0, 1])}
    tokens = pytest.importorskip("tokenizers").Tokenizer.from_str(facts["tokenizer"]).encode(seen["order"])
    inputs = tokens.ids, tokens.attention_mask, seen["action_mask"], seen["jobs"], 0
    expected = agent.policy.probs([seen], 0).numpy()
    assert run([np.asarray(each)[None] for each in inputs])[0] == approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("kind", "key", "settings"),
    [
        ("text", "order", {"trained_layers": 1, "unfreeze_after": 50}),
        pytest.param("image", "camera", {}, marks=pytest.mark.slow),
        pytest.param("image", "order", {"trained_layers": 1}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.costly
def test_a_queue_beside_a_pretrained_model_resumes_exactly(kind, key, settings, tmp_path):
    save_text_model("bert", tmp_path / "model") if kind == "text" else save_image_model("vit", tmp_path / "model")
    env = partial(Orders, kind, key)
    new = partial(dispatcher, env, pretrained=tmp_path / "model", replay_ratio=0.05, **settings)
    new(out=tmp_path / "run").learn(updates=1)
    resumed = RPGPD.resume(tmp_path / "run", env).learn(updates=2).policy
    assert policy_hash(resumed) == policy_hash(new().learn(updates=1).learn(updates=2).policy)
    seen = env().reset(seed=0)[0]
    turned = seen | {"jobs": seen["jobs"][::-1]}
    forward, backward = load_policy(tmp_path / "run").probs([seen, turned], 0)
    assert forward == approx(backward.flip(0), abs=1e-6) and forward == approx(resumed.probs([seen], 0)[0], abs=1e-6)


class OrderReader(nn.Linear):
    def forward(self, batch):
        return super().forward(batch["order"])


def test_a_queue_takes_weights_from_a_file_or_from_a_run_with_the_same_queue(tmp_path):
    env, reader = partial(Orders, "numbers"), partial(OrderReader, 2, 4)
    save_file(reader().state_dict(), weights := tmp_path / "weights.safetensors")
    assert dispatcher(env, features=reader, pretrained=weights).learn(updates=1).certify(20).episodes == 20
    dispatcher(env, features="mlp", out=tmp_path / "queue").learn(updates=1)
    dispatcher(env, pretrained=tmp_path / "queue", out=tmp_path / "later").learn(updates=1)
    RPGPD.resume(tmp_path / "later", env).learn(updates=1)
    with pytest.raises(InputError, match="other action_features"):
        RPGPD(env, [], horizon=1, pretrained=tmp_path / "queue")


CATALOGUE = np.float32([[0.5], [-1], [0.5]])


def remembering(source):
    """Return a policy with a history of 3, whose actions depend much on all of its inputs."""
    rows = Rows(Orders("numbers").observation_space, source if isinstance(source, str) else None)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        encoder, items = Plain(rows, 0), ItemMap(Items(rows, source), None)
        head = ActorHead(encoder.numbers.width, None, 0, 3, 16, False, History(3, Discrete(3), 1), items)
        head.output.weight.data.normal_()
    network = Network(encoder, head, Spending()).requires_grad_(False)
    return Policy(network, rows, read_actions(Discrete(3)), 9, Masking(True, True, True), True)


@pytest.mark.parametrize("source", [CATALOGUE, "jobs"], ids=["catalogue", "queue"])
@pytest.mark.one_in(2)
def test_a_history_remembers_an_action_by_its_features_wherever_it_acts(source, tmp_path):
    remembering(source).deterministic().save(tmp_path / "policy.safetensors")
    policy, sampling, env = load_policy(tmp_path / "policy.safetensors"), remembering(source), Orders("numbers")
    seen = [env.reset(seed=seed)[0] for seed in range(5)]
    before = seen[1] | {"jobs": CATALOGUE}
    first, second, third = sampling.probs([seen[0]] * 3, history=[[(before, action)] for action in range(3)])
    assert first == approx(third, abs=1e-6) and first != approx(second, abs=1e-3)

    facts, run = exported(sampling, tmp_path / "policy.pt2")
    episode, rolling, done = policy.episode(), policy.window.rolling(), [77, 77]
    for stage, latest in enumerate(seen):
        steps = list(zip(seen[:stage], done[2:], strict=True))
        expected = sampling.probs([latest], history=[steps]).numpy()
        # What stands in the places from before the episode is ignored.
        window = [seen[at] for at in range(stage - 2, stage + 1)]
        inputs = {f"observation.{key}": [each[key] for each in window] for key in latest}
        inputs |= {"past_actions": np.float64(done[-2:])[:, None], "past_steps": stage}
        assert run([np.asarray(inputs[name])[None] for name in facts["inputs"]])[0] == approx(expected, abs=1e-5)
        windows, past = rolling.observe(policy.observations.encode([latest]), stage)
        assert sampling(torch.as_tensor(windows), torch.tensor([stage]), past=past).numpy() == approx(expected)
        done.append(episode.act(latest))
        rolling.record(np.array([done[-1:]]))
        assert done[-1] == expected.argmax()
