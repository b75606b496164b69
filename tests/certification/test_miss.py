import json

import pytest

from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.certification.causes import CostRecord, Experience, with_causes, with_suspicions
from rpgpd_torch.certification.certificate import Certificate, Finding
from tests.problems import Arms, Offers


@pytest.mark.parametrize("side", ["at_most", "at_least"])
@pytest.mark.parametrize(
    ("verdict", "over", "estimated_over", "multipliers", "pressed", "words"),
    [
        ("met", -1, -1, [1, 1], False, None),
        (
            "undecided",
            -1,
            1,
            [1, 2],
            False,
            "the trial was too short. Next: rpgpd evaluate RUN certificate.episodes=70",
        ),
        ("undecided", 1, -1, [1, 2], False, "too few episodes"),
        ("violated", 1, 1, [1, 2], False, "still moving, from 1 to 2 near the end. Next: rpgpd resume RUN steps=600"),
        ("violated", 1, 1, [1, 2], True, "did not answer to the price"),
        ("violated", 1, 1, [2, 2], False, "did not answer to the price"),
    ],
)
def test_each_kind_of_miss_is_told_apart(side, verdict, over, estimated_over, multipliers, pressed, words):
    outward = 1 if side == "at_most" else -1
    finding = Finding("fuel", side, 10, verdict, 10 + outward * over, 0, 20, "betting", 0.5, episodes_to_decide=70)
    seen = CostRecord(pressed=pressed, estimate=10 + outward * estimated_over, multipliers=multipliers)
    (explained,) = with_causes(Certificate(0.95, 10, 0, 0, (finding,)), Experience(30, 300, [seen])).constraints
    assert explained.cause is None if words is None else words in str(explained)


@pytest.mark.parametrize(("side", "outward"), [("at_most", 1), ("at_least", -1)])
@pytest.mark.parametrize(("estimated_over", "suspected"), [(-1, False), (1, True)])
def test_a_budget_that_training_thought_it_kept_is_not_called_impossible(side, outward, estimated_over, suspected):
    finding = Finding("fuel", side, 10, "violated", 10 + outward, 0, 20, "betting", 0.5)
    training = Experience(30, 300, [CostRecord(pressed=True, estimate=10 + outward * estimated_over)])
    certificate = Certificate(0.95, 10, 0, 0, (finding,))
    assert (
        "impossible" in str(with_suspicions(certificate, [Constraint("fuel", **{side: 10})], training))
    ) == suspected


def toll(step):
    return 1.0


def test_a_cost_that_no_action_changes_is_explained_after_the_run_is_reopened(rpgpd):
    budget = Constraint("toll", at_most=1, signal=toll, episode_range=(0, 2))
    RPGPD(Offers, [budget], horizon=2, width=8, actor_width=8, out="run").learn(updates=40)
    (finding,) = json.loads(rpgpd("evaluate", "run", "certificate.episodes=50", "--json")[1])["constraints"]
    assert "did not answer to the price" in finding["cause"]


def fell(step):
    return step.terminated and step.reward == 0


@pytest.mark.parametrize(("signal", "out"), [(fell, "run"), (fell, None), (lambda step: fell(step), "run")])
@pytest.mark.one_in(2)
def test_what_the_certificate_says_to_run_next_can_be_run(signal, out, rpgpd):
    hole = Constraint("hole", at_most=0.5, signal=signal, episode_range=(0, 1))
    agent = RPGPD("FrozenLake-v1", [hole], horizon=2, out=out).learn(updates=2)
    advice = agent.certify(3).constraints[0].cause.partition("Next: ")[2]
    if signal is fell and out:
        assert rpgpd(*advice.replace("RUN", out).split()[1:])[0] in (0, 3)
        assert (
            "horizon=2 constraints.hole.at_most=0.6"
            in rpgpd("evaluate", out, "horizon=2", "constraints.hole.at_most=0.6", "--episodes", 3)[1]
        )
    else:
        assert eval(advice).episodes > 3


def test_the_papers_method_is_not_expected_to_keep_a_budget():
    agent = RPGPD(Arms, [Constraint("cost", at_most=0.1, episode_range=(0, 3))], horizon=3, method="paper")
    (finding,) = agent.learn(updates=2).certify(200).constraints
    assert (finding.verdict, finding.cause) == ("violated", None)
