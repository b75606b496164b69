import numpy as np
import pandas as pd
import pytest

from rpgpd_torch import RPGPD, Constraint, read_logs
from rpgpd_torch.algorithms.offline.algorithm import OfflineAlgorithm
from rpgpd_torch.algorithms.rows import constants
from tests.data.tables import MAILING, SENT, mailing

HARM = Constraint("harm", at_most=0.2, episode_range=(0, 1))
CHANCES = {0: 0.48, 1: 0.48, 2: 0.04}


def doses(count, probability):
    """The rare third dose is hardly better than the second. Either harms half of the cases."""
    random = np.random.default_rng(1)
    case, dose = random.random(count), random.choice(3, count, p=list(CHANCES.values()))
    outcomes = {"relief": np.array([0, 1, 1.05])[dose] * case, "harm": random.random(count) < 0.5 * (dose > 0)}
    table = pd.DataFrame({"case": case, "dose": dose, "chance": pd.Series(dose).map(CHANCES)} | outcomes)
    return read_logs(table, observation="case", action="dose", reward="relief", probability=probability)


def harm_of(agent):
    return 0.5 * float(1 - agent.policy.probs([{"case": each} for each in np.linspace(0, 1, 200)])[:, 0].mean())


def test_a_bound_that_would_cost_too_much_gets_no_room_and_the_budget_is_still_kept(tmp_path):
    agent = RPGPD(logs := doses(6000, CHANCES), [HARM], out=tmp_path).learn()
    assert 0.17 < harm_of(agent) < 0.2
    certificate = RPGPD.resume(tmp_path, logs).certify()
    assert certificate.verdict == "undecided" and "holds this policy back" not in str(certificate)
    assert "give a baseline or margin=2. To narrow the bound, log more rows" in str(certificate)


@pytest.mark.parametrize(
    ("probability", "settings", "advice"),
    [
        (CHANCES, {"baseline": lambda _: 0}, "log more rows"),
        (CHANCES, {"margin": 2}, "log more rows"),
        ("chance", {}, "of every action"),
    ],
)
@pytest.mark.one_in(2)
def test_a_margin_leaves_room_for_the_bound_and_the_certificate_says_what_it_costs(probability, settings, advice):
    agent = RPGPD(doses(6000, probability), [HARM], **settings).learn()
    harm, certificate = harm_of(agent), agent.certify()
    finding = certificate.constraints[0]
    assert 0.07 < harm < finding.upper <= 0.2 and abs(finding.estimate - harm) < 4 * finding.estimate_error
    assert any("holds this policy back" in each and advice in each for each in certificate.notes)


@pytest.mark.slow
def test_a_price_on_the_spread_of_the_weights_leaves_more_effective_episodes(monkeypatch):
    priced = RPGPD(doses(20_000, "chance"), [HARM]).learn().certify()
    monkeypatch.setattr(constants, "SPREAD_AS_TAU", 0.0)
    monkeypatch.setattr(constants, "SPREAD_AS_TOLL", 0.0)
    free = RPGPD(doses(20_000, "chance"), [HARM]).learn().certify()
    assert priced.verdict == "met" and priced.effective_episodes > 1.5 * free.effective_episodes


@pytest.mark.parametrize("settings", [{"action_features": np.eye(2)}, {"features": "mlp"}, {"bonus_radius": 1}])
def test_settings_that_it_lacks_get_the_network_learner(settings):
    assert isinstance(RPGPD(read_logs(mailing(), **MAILING), [SENT], **settings)._run.algorithm, OfflineAlgorithm)
