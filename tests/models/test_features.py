import copy
from collections import Counter

import gymnasium as gym
import pytest
import torch
from safetensors.torch import save_file
from torch import nn
from torch.testing import assert_close

from rpgpd_torch import RPGPD, InputError, load_policy
from tests.problems import SPACES, Cues, Offers, cue_agent


def layers(*middle):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(2, 8), *middle, nn.Tanh(), nn.Linear(8, 5))


def moved(module, before):
    old = before.state_dict()
    return {name for name, each in module.state_dict().items() if not torch.equal(each.cpu(), old[name].cpu())}


@pytest.mark.parametrize(
    ("name", "features"), [*((name, None) for name in SPACES), ("multi_discrete", "mlp"), ("box", "fourier")]
)
@pytest.mark.brisk
@pytest.mark.one_in(6)
def test_every_space_is_learnt_saved_and_loaded(name, features, tmp_path):
    # The brisk rate is too high for a CNN.
    usual_rate = {"feature_learning_rate": 1e-3} if name in ("image", "dict") else {}
    agent, cues = cue_agent(name, updates=20, features=features, out=tmp_path, **usual_rate)
    probs = agent.policy.probs(cues, 0)
    assert probs.diagonal().min() > 0.8
    assert_close(load_policy(tmp_path).to(probs.device).probs(cues, 0), probs, atol=0, rtol=0)


def test_a_module_gets_observations_in_their_own_structure():
    class Probe(nn.Module):
        def forward(self, batch):
            self.seen = batch
            return batch["speed"]

    probe = Probe()
    cue_agent("dict", updates=1, features=probe)
    assert probe.seen["view"].shape[1:] == (10, 12, 3)
    assert (probe.seen["view"].dtype, float(probe.seen["view"].max())) == (torch.float32, 255)


def test_frozen_weights_stay_bit_identical_and_each_observation_is_seen_once():
    module, seen = layers(nn.BatchNorm1d(8)).requires_grad_(False), Counter()
    module[1].running_mean.fill_(0.5)
    before = copy.deepcopy(module)
    module.register_forward_pre_hook(lambda _, inputs: seen.update(map(tuple, inputs[0].tolist())))
    cue_agent("box", features=module)[0].certify(50)
    assert not moved(module, before)
    # Training and the trial each run the module once on an observation. The three checks run it twice on a batch of
    # both, and twice on the last alone.
    assert (seen[1.0, -5.0], seen[1.0, 5.0]) == (2 + 3 * 2, 2 + 3 * 4)


def test_frozen_features_take_observations_that_are_stored_by_column():
    """Gymnasium's batched CartPole returns the transpose of its state."""
    agent = RPGPD(gym.make_vec("CartPole-v1", 4), [], horizon=2, features=nn.Linear(4, 8).requires_grad_(False))
    assert agent.certify(4).reward == 2


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(("count", "names"), [("all", {"0", "2"}), (1, {"2"}), (0, set())])
@pytest.mark.one_in(2)
def test_only_the_trained_layers_move(count, names, shared):
    module = layers()
    cue_agent("box", updates=2, features=module, trained_layers=count, share_features=shared)
    assert {name[0] for name in moved(module, layers())} == names


@pytest.mark.brisk
def test_features_unfreeze_after_the_warm_up():
    module = layers()
    agent, _ = cue_agent("box", updates=2, features=module, unfreeze_after=64)
    assert not moved(module, layers())
    agent.learn(updates=2)
    assert moved(module, layers())


def test_the_features_have_their_own_learning_rate():
    def distance(rate):
        module = layers()
        cue_agent("box", updates=2, features=module, feature_learning_rate=rate)
        return (module[0].weight.cpu() - layers()[0].weight).abs().max()

    assert 0 < distance(1e-6) < distance(1e-3) / 100


def test_dropout_and_batch_norm_cannot_change_the_policy():
    agent, cues = cue_agent("box", features=layers(nn.Dropout(0.5), nn.BatchNorm1d(8)))
    policy, rows = agent.policy.train(), agent.policy.observations.encode(cues)
    assert_close(policy.probs(cues[:1], 0), policy.probs(cues, 0)[:1])
    weights = torch.as_tensor(agent._run.algorithm.actor.rule()(rows, 0, rows[:, :0]))
    assert_close((weights / weights.sum(1, keepdim=True)).float(), policy.probs(cues, 0).cpu())


def test_a_policy_with_a_users_module_needs_one_like_it(tmp_path):
    agent, cues = cue_agent("box", features=layers(), out=tmp_path)
    assert_close(load_policy(tmp_path, features=layers).probs(cues, 0), agent.policy.probs(cues, 0).cpu())
    with pytest.raises(InputError, match="your own module, a Sequential"):
        load_policy(tmp_path)
    with pytest.raises(InputError, match="not like the one that was trained"):
        load_policy(tmp_path, features=nn.Linear(2, 5))


@pytest.mark.parametrize("name", ["weights.pt", "weights.safetensors"])
def test_weights_come_from_a_file(name, tmp_path):
    source = layers()
    nn.init.constant_(source[0].bias, 0.25)
    (torch.save if name.endswith("pt") else save_file)(source.state_dict(), tmp_path / name)
    module = layers()
    cue_agent("box", updates=1, features=module, pretrained=tmp_path / name)
    assert not moved(module, source)


def test_a_pickled_object_is_refused(tmp_path):
    torch.save(layers(), tmp_path / "whole.pt")
    with pytest.raises(InputError, match="never unpickled"):
        cue_agent("box", features=layers(), pretrained=tmp_path / "whole.pt")


def test_features_come_from_an_earlier_run(tmp_path):
    first, _ = cue_agent("box", updates=2, out=tmp_path)
    frozen, _ = cue_agent("box", updates=2, seed=1, pretrained=tmp_path)
    tuned, _ = cue_agent("box", updates=2, seed=1, pretrained=tmp_path, trained_layers="all")
    assert not moved(frozen.policy.network.encoder, first.policy.network.encoder)
    assert moved(tuned.policy.network.encoder, first.policy.network.encoder)
    with pytest.raises(InputError, match="but this one has"):
        RPGPD(Offers, [], horizon=1, pretrained=tmp_path)


def test_features_that_turn_to_nan_stop_the_run():
    module = layers()
    agent = RPGPD(lambda: Cues(*SPACES["box"]), [], horizon=1, features=module).learn(updates=1)
    nn.init.constant_(module[0].bias, float("nan"))
    with pytest.raises(InputError, match="update 2 gave NaN"):
        agent.learn(updates=1)


def test_copies_in_a_batch_pass_through_a_trained_module_once_and_keep_their_gradients():
    module, sizes = layers(), []
    features = RPGPD(
        lambda: Cues(*SPACES["box"]), [], horizon=1, features=module, device="cpu"
    )._run.algorithm.actor.features
    rows, weights = torch.tensor([[1.0, 2], [0, 3], [1, 2], [1, 2]]), torch.arange(20.0).view(4, 5)
    expected = torch.autograd.grad((weights * module(rows)).sum(), features.trained)
    module.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    assert_close(torch.autograd.grad((weights * features(rows)).sum(), features.trained), expected)
    assert_close(features.evaluate(rows.repeat(2000, 1)), layers()(rows).repeat(2000, 1))
    assert sizes == [2, 2]
