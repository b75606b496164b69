import json
import re

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch

from rpgpd_torch import RPGPD, Constraint, InputError, certify, load_policy, read_logs
from rpgpd_torch.algorithms.offline import constants
from scripts import logs as machine
from tests.data.labelled import hurry
from tests.data.tables import CUSTOMERS, MAILING, SENT, briefly, lift, mailing

SMALL = {"minibatch_size": 32, "learning_rate": 3e-3}
JOBS = machine.NAMES | {"probability": "chance", "terminated": "ended"}


@pytest.fixture(autouse=True)
def few_rounds(request, monkeypatch):
    monkeypatch.setattr(constants, "ROUNDS", 30)
    if not request.node.get_closest_marker("learns"):
        hurry(monkeypatch)


@pytest.mark.learns
def test_one_step_is_learnt_near_the_optimum_and_certified():
    agent = RPGPD(read_logs(mailing(12_000), **MAILING), [SENT], reward_range=(0, 1)).learn()
    sent, lifts = agent.policy.probs(CUSTOMERS, 0)[:, 0].numpy(), np.array([lift(**each) for each in CUSTOMERS])
    assert 0.19 < sent.mean() <= 0.25
    assert (sent * lifts).mean() > 0.9 * (0.5 / 6 + 0.1 * 0.25)
    certificate = agent.certify()
    assert (certificate.verdict, certificate.guaranteed, certificate.improvement.baseline) == (
        "met",
        True,
        "the logger",
    )
    assert certificate.estimate == pytest.approx(0.1 + (sent * lifts).mean(), abs=0.03)


@pytest.mark.slow
def test_many_steps_keep_a_budget_that_the_logger_breaks():
    horizon, logger = 8, (0.5, 0.5, 0.5)
    table, budget = machine.logged(machine.Row(horizon, logger, 4000), 0), 0.7
    assert machine.exact(np.array(logger), horizon)[1] > 1.25 * budget
    faults = Constraint("fault", at_most=budget, episode_range=(0, horizon))
    agent = RPGPD(read_logs(table, **JOBS), [faults], stationary=True, **SMALL).learn()
    output, spent = machine.exact(agent.policy.probs([{"wear": each} for each in range(3)])[:, 1].numpy(), horizon)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 11)] * 3), axis=-1).reshape(-1, 3)
    totals = np.array([machine.exact(each, horizon) for each in grid])
    best, idle = totals[totals[:, 1] <= budget, 0].max(), totals[0, 0]
    assert spent <= budget and output - idle > 0.75 * (best - idle)
    finding = agent.certify().constraints[0]
    assert finding.lower <= spent <= finding.upper and abs(finding.estimate - spent) < 4 * finding.estimate_error


@pytest.mark.slow
@pytest.mark.learns
def test_an_action_is_not_taken_where_it_was_never_logged():
    table = mailing(4000)
    table = table[(table.channel == "web") | (table.offer == "nothing")]
    table = table.assign(chance=np.where(table.channel == "web", 0.5, 1.0))
    agent = RPGPD(read_logs(table, **MAILING | {"probability": "chance"}), [], **SMALL).learn()
    by_phone, by_web = agent.policy.probs(CUSTOMERS, 0)[:, 0].view(12, 2).T
    assert by_phone.max() < 0.01 and by_web[8:].min() > 0.9


@pytest.mark.slow
def test_a_dose_is_moved_from_the_loggers_toward_the_best_within_its_budget():
    random = np.random.default_rng(0)
    weight, dose = random.uniform(0, 1, 4000), random.uniform(0, 10, 4000)
    table = pd.DataFrame({"weight": weight, "dose": dose, "relief": -((dose - 3 - 4 * weight) ** 2), "used": dose})
    logs = read_logs(table, observation="weight", action="dose", reward="relief")
    agent = RPGPD(logs, [Constraint("used", at_most=4)], **SMALL).learn()
    weights = np.linspace(0.05, 0.95, 10)
    means = agent.policy.distribution([{"weight": each} for each in weights], 0)["mean"][:, 0].numpy()
    assert means.mean() <= 4.02 and abs(means - 2 - 4 * weights).mean() < 0.5
    certificate = agent.certify()
    assert not certificate.guaranteed and "no densities" in str(certificate)
    assert certificate.constraints[0].mean == pytest.approx(means.mean(), abs=0.15)
    json.dumps(certificate.to_dict(), allow_nan=False)


def test_held_out_outcomes_have_no_part_in_the_policy():
    table, names = mailing().reset_index(), MAILING | {"unit": "index", "episode": "index"}
    logs, other = read_logs(table, **names), table.copy()
    other.loc[logs.held_out.rows, "bought"] ^= True
    first, second = (briefly(each).policy.probs(CUSTOMERS, 0) for each in (logs, read_logs(other, **names)))
    assert first.equal(second)


@pytest.fixture(scope="module")
def policy():
    with pytest.MonkeyPatch.context() as monkeypatch:
        hurry(monkeypatch)
        return briefly().policy


def test_the_policy_speaks_in_the_logged_values(policy, tmp_path):
    policy.save(tmp_path / "policy")
    opened = load_policy(tmp_path / "policy")
    assert {opened.act(each, 0) for each in 20 * CUSTOMERS} == {"coupon", "nothing"}
    assert opened.probs([{"months": 3, "channel": " WEB", "other": 1}], 0).equal(policy.probs(CUSTOMERS[5:6], 0))
    with pytest.raises(InputError, match=r"observation\.months, it is missing"):
        opened.act({"channel": "web"}, 0)


@pytest.mark.costly
def test_an_export_takes_a_categorys_position(policy, tmp_path):
    policy.export(tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    facts = json.loads(session.get_modelmeta().custom_metadata_map["rpgpd"])
    assert facts["actions"] == ["coupon", "nothing"]
    inputs = {
        "observation.months": np.float32([each["months"] for each in CUSTOMERS]),
        "observation.channel": np.array(
            [facts["categories"]["observation.channel"].index(each["channel"]) for each in CUSTOMERS]
        ),
        "stage": np.zeros(len(CUSTOMERS), np.int64),
    }
    assert np.allclose(session.run(None, inputs)[0], policy.probs(CUSTOMERS, 0), atol=1e-5)


def test_its_own_record_certifies_it_and_teaches_the_next(policy):
    rows = []
    for customer in 3 * CUSTOMERS:
        episode = policy.episode(record=True)
        episode.record(episode.act(customer) == "coupon", True)
        rows += episode.rows
    assert certify(policy, read_logs(rows, held_out=1), [SENT]).effective_episodes == pytest.approx(len(rows))
    assert briefly(read_logs(rows)).policy.act(CUSTOMERS[0], 0) in ("coupon", "nothing")


def test_declared_categories_are_known_even_if_no_row_has_them():
    table = mailing()
    table["channel"] = pd.Categorical(table.channel, ["web", "phone", "post"])
    assert briefly(read_logs(table, **MAILING)).policy.probs([{"months": 1, "channel": "post"}], 0).isfinite().all()


@pytest.mark.costly
def test_several_action_columns_cut_episodes_and_a_budget_on_single_ones():
    table = machine.logged(machine.Row(4, (0.5, 0.5, 0.5), 200, kept=0.9), 0)
    table["speed"] = np.random.default_rng(0).random(len(table))
    logs = read_logs(table, **JOBS | {"action": ["hard", "speed"]})
    agent = briefly(logs, [Constraint("fault", at_most=1, probability=0.8)])
    hard, speed = agent.policy.act({"wear": 1}, 2, totals={"fault": 0})
    assert hard in (0, 1) and 0 <= speed <= 1
    assert "cut short" in str(agent.certify())


@pytest.mark.parametrize("features", [None, "mlp"])
@pytest.mark.one_in(2)
def test_a_resume_is_exact_and_keeps_no_copy_of_the_logs(features, tmp_path):
    mailing().to_csv(path := tmp_path / "mail.csv", index=False)
    whole = briefly(read_logs(path, **MAILING), features=features)
    agent = RPGPD(read_logs(path, **MAILING), [SENT], minibatch_size=8, features=features, out=tmp_path / "run")
    agent.learn(updates=5, callback=lambda metrics: metrics.stop() if metrics.updates == 4 else None)
    resumed = RPGPD.resume(tmp_path / "run").learn()
    assert resumed.policy.probs(CUSTOMERS, 0).equal(whole.policy.probs(CUSTOMERS, 0))
    assert not re.search(rb'"columns|"outcomes', (tmp_path / "run" / "checkpoint.safetensors").read_bytes())
    mailing().sort_values("months").to_csv(path, index=False)
    assert [RPGPD.resume(tmp_path / "run").certify().attempt for _ in range(2)] == [1, 2]

    mailing().assign(bought=lambda table: table.bought.shift(1, fill_value=True)).to_csv(path, index=False)
    with pytest.raises(InputError, match="the logs have changed"):
        RPGPD.resume(tmp_path / "run", code_moved=True)


def test_a_table_in_memory_must_be_given_again(tmp_path):
    agent = briefly(out=tmp_path / "run")
    with pytest.raises(InputError, match=r"RPGPD\.resume\(run, logs\)"):
        RPGPD.resume(tmp_path / "run")
    with pytest.raises(InputError, match="the logs have changed"):
        RPGPD.resume(tmp_path / "run", read_logs(mailing(), **MAILING, seed=1))
    again = RPGPD.resume(tmp_path / "run", read_logs(mailing(), **MAILING))
    assert again.certify().constraints == agent.certify().constraints


def test_a_users_features_get_a_dict_of_the_columns():
    class Features(torch.nn.Embedding):
        def forward(self, seen):
            return super().forward(seen["channel"]) * seen["months"][:, None] / 12

    assert briefly(features=Features(2, 4)).certify().guaranteed


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"workers": 2}, "workers does not apply to logs: nothing is played"),
        ({"method": "paper"}, "method does not apply"),
        ({"runs": 2}, "one policy at a time"),
        ({"features": "one_hot"}, "learnt by a network"),
    ],
)
def test_what_needs_a_simulator_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        RPGPD(read_logs(mailing(), **MAILING), [SENT], **settings)


def test_too_little_to_learn_from_and_an_amount_are_refused():
    with pytest.raises(InputError, match="at least 10 episodes that are not held out"):
        RPGPD(read_logs(mailing(), **MAILING, held_out=1), [SENT])
    with pytest.raises(InputError, match="the run chooses its own"):
        RPGPD(read_logs(mailing(), **MAILING), [SENT]).learn(1000)


CONFIG = """
logs: {source: mail.csv, observation: [months, channel], action: offer, reward: bought, probability: 0.5}
constraints: [{name: stamps, at_most: 2, episode_range: [0, 1]}]
minibatch_size: 8
"""


@pytest.mark.draws
@pytest.mark.costly
def test_the_commands_take_a_config_of_logs(rpgpd, tmp_path):
    (tmp_path / "shop").mkdir()
    mailing().to_csv(tmp_path / "shop" / "mail.csv", index=False)
    (tmp_path / "shop" / "mail.yaml").write_text(CONFIG.replace("at_most: 2", "at_most: 0.999"))
    (tmp_path / "shop_rules.py").write_text("def never(customer):\n    return 'nothing'\n")
    status, out, _ = rpgpd("check", "shop/mail.yaml")
    assert status == 0 and "The logger, over" in out
    status, out, _ = rpgpd("train", "shop/mail.yaml", "updates=4", "--out", "run")
    assert status == 0 and "were held out" in out and "the run estimates" in out
    assert "held-out episodes" in (tmp_path / "run" / "report.html").read_text()
    first = json.loads((tmp_path / "run" / "summary.json").read_text())["certificate"]
    again = json.loads(rpgpd("evaluate", "run", "constraints.stamps.at_most=0.99", "logs.unit=false", "--json")[1])
    assert (again["attempt"], again["estimate"]) == (2, first["estimate"]) and first["estimate_error"] > 0
    assert again["constraints"][0]["estimate"] == first["constraints"][0]["estimate"]
    assert "cannot change seed" in rpgpd("evaluate", "run", "seed=1")[2]
    assert rpgpd("resume", "run")[0] == 0
    assert rpgpd("certify", "shop/mail.yaml", "shop_rules:never")[0] == 0
    assert "needs an environment" in rpgpd("solve", "shop/mail.yaml")[2]
    assert "Train on logs once" in rpgpd("sweep", "shop/mail.yaml", "--out", "sweep")[2]
