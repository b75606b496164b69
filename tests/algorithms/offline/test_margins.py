import numpy as np
import pytest

from rpgpd_torch import Constraint
from rpgpd_torch.algorithms.offline import constants
from rpgpd_torch.algorithms.offline.margins import Rehearsal
from rpgpd_torch.certification.weighted import Samples, Weighted

HARM, COUNT = Constraint("harm", at_most=0.2, episode_range=(0, 1)), 20_000
RANDOM = np.random.default_rng(0)
TREATED, HARMED = RANDOM.random(COUNT) < 0.2, 1.0 * (RANDOM.random(COUNT) < 0.1)


def weights_of(chance):
    return np.where(TREATED, chance / 0.2, (1 - chance) / 0.8)


def upper(weights, totals):
    return Weighted(weights, Samples(np.arange(len(totals)), 1)).interval(totals, (0, 1), (0.025, 0.025)).upper


def margin_of(chance, horizon=1, held_out=COUNT):
    return Rehearsal(HARM, HARMED, None, held_out, horizon, 0.025).margin(weights_of(chance), np.empty(0), 0.0)


def test_a_margin_is_the_bounds_distance_and_some_luck():
    weights = weights_of(0.9) / weights_of(0.9).mean()
    distance = upper(weights, HARMED) - (weights * HARMED).mean()
    luck = constants.HELD_OUT_LUCK * (weights * (1 - HARMED)).std() / COUNT**0.5
    assert margin_of(0.9) == pytest.approx(distance + luck, rel=0.05)


def test_a_signal_known_for_every_action_is_shown_99_times_in_100():
    mail, random = Constraint("mail", at_most=0.3, episode_range=(0, 1)), np.random.default_rng(2)
    mailed, by_choice = random.beta(0.27, 0.73, COUNT), np.tile([0.0, 1.0], (COUNT, 1))
    rehearsal = Rehearsal(mail, 1.0 * TREATED, by_choice, 2000, 1, 0.025)
    aim = 0.3 - rehearsal.margin(np.ones(COUNT), np.stack([1 - mailed, mailed], axis=1), 0.0)
    distance = upper(np.ones(2000), mailed[:2000]) - mailed[:2000].mean()
    means = aim + random.choice(mailed - mailed.mean(), (1000, 2000)).mean(1)
    assert (means + distance <= 0.3).mean() >= 0.985 and aim > 0.25


def test_a_margin_that_cannot_be_afforded_is_dropped():
    assert margin_of(0.9, held_out=3000) == 0 < margin_of(0.9)


@pytest.mark.parametrize(("span", "room"), [(None, 3), ((1, 9), 2)])
def test_there_is_room_for_a_margin_though_no_logged_episode_keeps_the_budget(span, room):
    rehearsal = Rehearsal(Constraint("wear", at_most=3, episode_range=span), np.array([5.0, 7.0]), None, 10, 9, 0.025)
    assert (rehearsal.room, rehearsal.most_room) == (0, room)
