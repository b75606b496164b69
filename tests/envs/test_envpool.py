"""The real EnvPool, on `HighwayFast-v0`. It is 740 MB, so it is in no lock: `pip install envpool==1.2.5`."""

import numpy as np
import pytest

from rpgpd_torch import RPGPD, InputError, certify
from scripts.highway import CRASHES, SLOWER, pool

pytest.importorskip("envpool")
pytestmark = pytest.mark.slow


def played(env, act, resets):
    """Return the returns and the crashes of each copy's first episode after each reset, by a plain loop."""
    totals = []
    for _ in range(resets):
        (seen, _), going, total = env.reset(), np.ones(len(env), bool), np.zeros((2, len(env)))
        for stage in range(30):
            seen, reward, terminated, truncated, info = env.step(np.array([act(each, stage) for each in seen]))
            total += going * np.stack([reward, info["crashed"]])
            going &= ~(terminated | truncated)
        totals.append(total)
    return np.concatenate(totals, axis=1)


def test_a_policy_is_certified_to_crash_in_at_most_a_tenth_of_episodes_and_beats_braking():
    agent = RPGPD(pool(0), [CRASHES], independent_copies=True, device="cpu").learn(steps=50_000)
    certificate = agent.certify()
    assert certificate.verdict == "met" and certificate.guaranteed and certificate.subject["horizon"] == 30
    returns, crashes = played(pool(1000), agent.policy.act, 10)
    assert crashes.mean() <= 0.1 and certificate.reward == pytest.approx(returns.mean(), abs=4 * returns.std() / 16)
    assert returns.mean() > played(pool(2000), lambda seen, stage: SLOWER, 5)[0].mean()


def test_episodes_that_end_early_are_counted_as_a_plain_loop_counts_them():
    returns, crashes = played(pool(1000), lambda seen, stage: 1, 10)
    found = certify(lambda seen: 1, pool(0, 4), [CRASHES], episodes=200, independent_copies=True)
    assert found.reward == pytest.approx(returns.mean(), abs=4 * np.hypot(found.reward_error, returns.std() / 320**0.5))
    assert found.constraints[0].lower < crashes.mean() < found.constraints[0].upper


@pytest.mark.filterwarnings("ignore")
def test_a_pool_that_shares_a_copy_with_trainings_has_no_guarantee(tmp_path):
    assert np.array_equal(pool(42, 2).reset()[0][1], pool(43, 2).reset()[0][0])
    RPGPD(pool(42, 2), [CRASHES], replay_ratio=0, out=tmp_path).learn(updates=1)
    for seed, is_new in ((41, False), ([7, 43], False), (44, True)):
        assert RPGPD.resume(tmp_path, pool(seed, 2)).certify(4).guaranteed == is_new


def test_an_asynchronous_pool_is_refused():
    with pytest.raises(InputError, match="asynchronous"):
        RPGPD(pool(0, batch_size=8), [CRASHES])
