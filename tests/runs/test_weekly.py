"""Going on from last week's run, with this week's recording added to the table."""

import numpy as np
import pandas as pd
import pytest

from rpgpd_torch import RPGPD, Constraint, InputError, certify, read_logs
from scripts import logs as machine
from tests.data.tables import CUSTOMERS, MAILING, briefly, mailing

STAMPS = [Constraint("stamps", at_most=0.5, episode_range=(0, 1))]
NAMES = MAILING | {"episode": "id", "probability": {"coupon": "chance"}}


def week(number, **names):
    table = mailing(600, number).assign(id=np.arange(600) + 1000 * number, chance=0.5)
    return table, read_logs(table, **NAMES | names)


@pytest.fixture
def first(tmp_path):
    return briefly(week(0)[1], STAMPS, out=tmp_path / "first").policy, tmp_path / "first"


def test_a_recording_joins_the_table_and_the_next_run_goes_on(first, rpgpd, tmp_path):
    (policy, path), (table, before) = first, week(0)
    for customer in 2 * CUSTOMERS:
        episode = policy.episode(record=True)
        episode.record(False, True, stamps=episode.act(customer) == "coupon")
        episode.save("recorded.csv")
    recorded = pd.read_csv("recorded.csv")
    assert np.allclose(recorded[["chance", "probability[nothing]"]], policy.probs(recorded), atol=1e-6)
    assert rpgpd("watch", path, "recorded.csv")[0] == 0
    assert certify(policy, read_logs("recorded.csv", held_out=1), []).effective_episodes == pytest.approx(48)
    with pytest.raises(InputError, match="not as one policy recorded it"):
        read_logs(recorded.iloc[:, [0, 1, 2, 3, 6, 5, 4, *range(7, recorded.shape[1])]])

    logs = read_logs(pd.concat([table, recorded], ignore_index=True), **NAMES)
    assert set(before.training.rows) <= set(logs.training.rows)
    agent = RPGPD(logs, STAMPS, start_from=path, baseline=path, reward_range=(0, 1), out=tmp_path / "second")
    assert np.allclose(agent.policy.probs(CUSTOMERS), policy.probs(CUSTOMERS), atol=1e-5)
    certificate = agent.learn().certify()
    assert certificate.guaranteed and certificate.improvement.method == "betting"
    assert certificate.improvement.baseline.startswith("the baseline policy")
    assert RPGPD.resume(tmp_path / "second", logs).policy.probs(CUSTOMERS).equal(agent.policy.probs(CUSTOMERS))


@pytest.mark.parametrize("names", [{"seed": 1}, {"held_out": 0.4}, {"unit": "months"}])
def test_a_split_that_could_hold_out_an_ancestors_rows_is_refused(first, names):
    with pytest.raises(InputError, match="could be held out now"):
        RPGPD(week(0, **names)[1], STAMPS, start_from=first[1])


def test_rows_that_can_change_sides_pass_on_no_weights(tmp_path):
    briefly(out=tmp_path / "run")
    logs = read_logs(mailing(700), **MAILING)
    with pytest.warns(UserWarning, match="learns anew.*episode="):
        later = briefly(logs, start_from=tmp_path / "run")
    assert later.policy.probs(CUSTOMERS).equal(briefly(logs).policy.probs(CUSTOMERS))


def test_a_policy_remembers_an_ancestors_rows_that_its_own_table_lacks(tmp_path):
    old, new = (week(seed)[0].assign(months=np.random.default_rng(seed).random(600)) for seed in (0, 1))
    briefly(read_logs(old, **NAMES), STAMPS, out=tmp_path / "run")
    policy = briefly(read_logs(new, **NAMES), STAMPS, start_from=tmp_path / "run").policy
    assert "have also trained it" in certify(policy, read_logs(old, **NAMES, held_out=1), []).doubts[0]
    assert certify(policy, read_logs(old, **NAMES), []).guaranteed


def test_many_steps_go_on_too(tmp_path):
    table, names = machine.logged(machine.Row(3, (0.5, 0.5, 0.5), 200), 0), machine.NAMES | {"probability": "chance"}
    budgets, seen = [Constraint("fault", at_most=0.5)], [{"wear": each} for each in range(3)]
    before = briefly(read_logs(table[table.job < 100], **names), budgets, out=tmp_path / "run").policy
    agent = RPGPD(read_logs(table, **names), budgets, start_from=tmp_path / "run", baseline=before, minibatch_size=8)
    assert np.allclose(agent.policy.probs(seen, 1), before.probs(seen, 1))
    assert "the baseline policy" in str(agent.learn(updates=4).certify())
