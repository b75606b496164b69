"""Learning from rows, judged by the known probabilities of their labels."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis.extra.numpy import arrays
from hypothesis.strategies import sampled_from
from scipy.optimize import linprog
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tokenizers import Tokenizer
from torch import nn

from rpgpd_torch import RPGPD, Constraint, InputError, load_policy, read_rows
from rpgpd_torch.algorithms.rows.targets import targets_of
from rpgpd_torch.runs.curves import read_events
from rpgpd_torch.tasks.digits import is_answer, is_right, is_wrong
from tests.data.labelled import ACTIONS, drawn, errors, expected, hurry, read
from tests.models.models import save_image_model, save_text_model


@pytest.fixture
def hurried(monkeypatch):
    hurry(monkeypatch)


def best_return(table, budget, groups):
    """By the linear programme over each row's probability of giving its likelier label."""
    right = np.maximum(table.chance, 1 - table.chance).to_numpy()
    limits = [(1 - right - budget) * (groups == each) for each in np.unique(groups)]
    return -linprog(-right, limits, np.zeros(len(limits)), bounds=(0, 1)).fun / len(table)


@pytest.mark.parametrize(
    "observation",
    [["score", "site"], pytest.param(["score", "hint"], marks=pytest.mark.slow)],
    ids=["observed", "hidden"],
)
def test_each_group_keeps_its_rate_near_the_optimum(observation):
    policy = RPGPD(read(drawn(6000), observation), [errors(0.15, by="site")], margin=0).learn().policy
    new = drawn(4000, seed=1)
    right, answered = expected(policy, new)
    assert (1 - right.groupby(new.site).sum() / answered.groupby(new.site).sum()).max() < 0.175
    assert right.mean() > 0.9 * best_return(new, 0.15, new.site.to_numpy())


def test_rows_that_can_be_learnt_by_heart_keep_the_budget_on_new_ones():
    random = np.random.default_rng(0)
    table = drawn(5000)
    table["noisy"] = list(np.c_[table.score, random.normal(size=(5000, 150))])
    agent = RPGPD(read(table[:1500], "noisy"), [errors(0.2)], features="mlp", learning_rate=0.01).learn()
    right, answered = expected(agent.policy, table[1500:])
    assert (answered - right).sum() <= 0.2 * answered.sum() + 1


def test_a_floor_on_a_rate_a_ceiling_on_a_mean_and_a_budget_on_single_rows_hold_together():
    constraints = [
        Constraint("precision", at_least=0.85, signal=is_right, per=is_answer, episode_range=(0, 1)),
        Constraint("yes", at_most=0.2, signal=lambda step: step.action == "yes", episode_range=(0, 1)),
        Constraint("cost", at_most=1, probability=0.9, signal=lambda step: 5 * is_wrong(step)),
    ]
    policy, new = RPGPD(read(drawn(4000)), constraints).learn().policy, drawn(4000, seed=1)
    right, answered = expected(policy, new)
    assert right.sum() / answered.sum() > 0.85
    assert 0.12 < policy.probs(new)[:, 0].mean() < 0.2
    assert (answered - right).mean() < 0.1 < 0.25 < right.mean()


def test_a_budget_on_a_share_is_kept_where_the_observation_says_nothing():
    table = drawn(3000).assign(label="yes")
    share = Constraint("yes", at_most=0.7, signal=lambda step: step.action == "yes", episode_range=(0, 1))
    agent = RPGPD(read(table), [share]).learn()
    assert 0.65 < agent.policy.probs(drawn(500, seed=1))[:, 0].mean() < 0.7
    assert agent.certify().verdict == "met"


def test_rewards_that_are_amounts_are_learnt():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"mean": random.uniform(0, 100, 3000)})
    table["demand"] = random.exponential(table["mean"])

    def profit(step):
        return 2 * min(step.action, step.info["demand"]) - step.action

    orders = np.array([0, 15, 35, 60])
    policy = RPGPD(read_rows(table, observation=["mean"], actions=orders, reward=profit), []).learn().policy
    means = table[["mean"]].to_numpy()
    truth = 2 * means * (1 - np.exp(-orders / means)) - orders
    assert (policy.probs(table).numpy() * truth).sum(1).mean() > 0.95 * truth.max(1).mean()


@given(arrays(np.float32, (7, 3, 2), elements=sampled_from([0.0, 1.0, -2.5, 4.0])))
def test_the_targets_give_back_every_outcome(outcomes):
    values, readout, *_ = targets_of(outcomes)
    assert np.allclose(readout[0] + values @ readout[1:], outcomes.reshape(7, -1), atol=1e-5)
    assert ((values >= 0) & (values <= 1)).all()


def test_labels_need_one_target_each_however_many_signals_follow_from_them():
    right = np.eye(5, 6)[np.arange(50) % 5]
    values, _, exclusive, *_ = targets_of(np.stack([right, 1 - right, 3 * right], axis=2))
    assert exclusive and values.shape == (50, 5)


@pytest.mark.parametrize("features", [None, "mlp"])
def test_a_run_that_is_stopped_and_resumed_ends_with_the_same_policy(tmp_path, features, hurried):
    rows, budget = read(drawn(400)), [errors(0.2, by="site")]
    whole = RPGPD(rows, budget, features=features).learn()
    RPGPD(rows, budget, features=features, out=tmp_path).learn(callback=lambda metrics: metrics.stop())
    assert RPGPD.resume(tmp_path, rows, budget).learn().certify().policy == whole.certify().policy
    with pytest.raises(InputError, match="rows have changed"):
        RPGPD.resume(tmp_path, read(drawn(400).assign(label=drawn(400, seed=1).label)), budget)


def test_a_module_is_left_with_the_weights_of_the_policy():
    module = nn.Sequential(nn.Linear(30, 30), nn.Tanh())
    table = drawn(200).assign(noise=list(np.random.default_rng(0).normal(size=(200, 30))))
    losses = []
    agent = RPGPD(read(table, "noise"), [], features=module, learning_rate=0.02)
    agent.learn(updates=4, callback=lambda metrics: losses.append(float(metrics.critic_error)))
    assert min(losses) < losses[-1]
    assert torch.equal(module[0].weight, agent.policy.network.encoder.module[0].weight)


@pytest.mark.draws
def test_the_curves_show_validation_beside_training_and_the_report_shows_return_against_budget(tmp_path):
    agent = RPGPD(read(drawn(1500)), [errors(0.15, by="site")], out=tmp_path).learn()
    charts = read_events(tmp_path)
    for tag in ("return", "constraints/wrong[a]", "learner/critic_fit_error", "actions/defer"):
        assert charts[tag].keys() >= {"", "validation"}
    assert charts["constraints/wrong[b]"]["budget"][1][-1] == pytest.approx(0.15)
    assert sum(charts[f"actions/{each}"]["validation"][1][-1] for each in ACTIONS) == pytest.approx(1)
    assert min(charts["learner/learning_rate"][""][1] + charts["learner/gradient_norm"][""][1]) > 0
    events = EventAccumulator(str(tmp_path)).Reload()
    assert all(events.SummaryMetadata(tag).summary_description for tag in events.Tags()["tensors"])
    budgets, returns = np.transpose(agent.summary()["frontiers"]["wrong"])
    assert 0.15 in budgets and (np.diff(returns) > -0.01).all() and returns[-1] > returns[0] + 0.1
    assert "Return against budget" in (tmp_path / "report.html").read_text()


def test_the_saved_policy_and_its_export_act_as_the_certified_one(tmp_path, hurried):
    table = drawn(600)
    policy = RPGPD(read(table), [errors(0.15, by="site")], out=tmp_path).learn().policy
    assert torch.equal(load_policy(tmp_path).probs(table), policy.probs(table))
    policy.export(tmp_path / "policy.pt2")
    inputs = torch.tensor(table.score.to_numpy(np.float32)), torch.tensor((table.site == "b").to_numpy(int))
    assert torch.allclose(torch.export.load(tmp_path / "policy.pt2").module()(*inputs), policy.probs(table), atol=1e-3)


def test_features_that_were_trained_on_rows_now_held_out_are_refused(tmp_path, hurried):
    table = drawn(400)
    RPGPD(read(table), [], features="mlp", out=tmp_path).learn()
    assert RPGPD(read(table), [errors(0.2)], pretrained=tmp_path).learn().certify().guaranteed
    with pytest.raises(InputError, match="have also trained it"):
        RPGPD(read(table, seed=1), [], pretrained=tmp_path)


@pytest.mark.parametrize(
    ("settings", "words"),
    [({"history": 2}, "one choice"), ({"horizon": 3}, "no horizon"), ({"start_from": "run"}, "given as pretrained")],
)
def test_a_setting_that_rows_cannot_use_is_refused(settings, words):
    with pytest.raises(InputError, match=words):
        RPGPD(read(drawn(100)), [], **settings)


def test_actions_that_never_match_the_labels_are_refused():
    with pytest.raises(InputError, match="same for every action"):
        RPGPD(read_rows(drawn(100), observation="score", actions=[0, 1], reward=is_right), [])


@pytest.mark.parametrize("tuning", [{"lora": 2}, {}, {"trained_layers": 1}], ids=["lora", "frozen", "last block"])
@pytest.mark.costly
def test_a_text_model_beside_a_column_learns_resumes_offline_and_exports(tmp_path, tuning):
    save_text_model("bert", model := tmp_path / "model")
    table = drawn(200)
    table["text"] = [f"{'fine' if each == 'yes' else 'AWFUL'} {at}" for at, each in enumerate(table.label)]
    rows, budget = read(table, ["text", "site"], types={"text": "text"}), [errors(0.3, by="site")]
    agent = RPGPD(rows, budget, pretrained=model, out=tmp_path / "run", **tuning)
    agent.learn(callback=lambda metrics: metrics.stop())
    shutil.rmtree(model)
    assert RPGPD.resume(tmp_path / "run", rows, budget).learn().certify().reward > 0.9
    policy = load_policy(tmp_path / "run")
    assert policy.probs([]).shape == (0, 3)
    policy.export(path := tmp_path / "policy.pt2")
    graph = torch.export.load(path, extra_files=(files := {"rpgpd": ""})).module()
    tokens = Tokenizer.from_str(json.loads(files["rpgpd"])["tokenizer"]).encode_batch(table.text.tolist())
    inputs = [each.ids for each in tokens], [each.attention_mask for each in tokens], (table.site == "b").tolist()
    assert torch.allclose(graph(*(torch.tensor(each).long() for each in inputs)), policy.probs(table), atol=1e-2)


def test_a_convolutional_model_gets_a_higher_rate_unless_one_is_given_and_keeps_it_when_resumed(tmp_path, hurried):
    save_image_model("resnet", model := tmp_path / "model")
    rows = read(drawn(40).assign(image=list(np.random.default_rng(0).integers(256, size=(40, 8, 8)))), "image")

    def rate(agent):
        return agent._run.algorithm.critic.optimiser.adam.param_groups[-1]["peak"]

    tuned = {"pretrained": model, "trained_layers": "all"}
    assert rate(RPGPD(rows, [], **tuned, feature_learning_rate=1e-4)) == 1e-4
    RPGPD(rows, [], out=tmp_path / "other", **tuned).learn(updates=1)
    assert rate(RPGPD.resume(tmp_path / "other", rows, [])) == pytest.approx(4e-4)
