"""Logs with the faults that give a false "met", and sound ones that must keep their guarantee.

`scripts.false_met` runs them. In each, the rule's true mean is a millionth over its budget.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rpgpd_torch import Certificate, Constraint, InputError, certify, read_logs
from scripts import logs as machine
from scripts.records import Record

ROWS = 4000
NAMES: dict[str, Any] = {"observation": ["risk", "web"], "action": "offer", "reward": "bought", "probability": 0.5}

Random = np.random.Generator


class Case(NamedTuple):
    """A `table`, the arguments that differ from `NAMES`, and the `truth` about the `rule`'s harm."""

    table: pd.DataFrame
    truth: float
    names: dict[str, Any] = {}  # noqa: RUF012
    rule: Callable[[Any], Any] = lambda customer: "wait"
    signal: Any = None
    most: float = 1.0


def customers(random: Random, chance: Callable[[Any, Any], Any] = lambda risk, web: 0.5, rows: int = ROWS) -> Any:
    """Each is called with that `chance`. One who is not comes to harm with a chance of 0.8 times their risk."""
    risk, web = random.random(rows), random.random(rows) < 0.5
    propensity = np.broadcast_to(chance(risk, web), rows)
    called = random.random(rows) < propensity
    columns = {"risk": risk, "web": web, "offer": np.where(called, "call", "wait"), "propensity": propensity}
    outcomes = {"bought": random.random(rows) < 0.2, "harm": (random.random(rows) < 0.8 * risk) & ~called}
    return pd.DataFrame(columns | outcomes)


def trial(random: Random) -> Case:
    return Case(customers(random), 0.4)


def sorted_by(column: str, random: Random) -> Case:
    """The cost is known for every action, which takes another bound."""

    def spend(step: Any) -> float:
        return float(step.observation["risk"] ** 4 * (step.action == "wait"))

    table = customers(random).sort_values(column)
    return Case(table, 0.4) if column == "harm" else Case(table, 0.2, signal=spend)


def exported_again(random: Random) -> Case:
    """The rule has learnt the training rows of the first export by heart. Half of all rows come to harm."""
    table = customers(random).assign(harm=random.random(ROWS) < 0.5)
    known = read_logs(table, **NAMES).training_rows()
    harmed = set(known.risk[known.harm & (known.offer == "wait")]) | set(
        known.risk[~known.harm & (known.offer == "call")]
    )
    again = table.sample(frac=0.9, random_state=random).reset_index(drop=True).assign(exported="again")
    return Case(again, 0.5, {"held_out": 0.3}, lambda customer: "call" if customer["risk"] in harmed else "wait")


def targeted(strength: float, random: Random) -> Case:
    return Case(customers(random, lambda risk, web: 0.5 + strength * (risk - 0.5)), 0.4)


def targeted_in_pairs(random: Random) -> Case:
    """Neither column alone tells the action."""
    table = customers(random, lambda risk, web: np.where((risk > 0.5) == web, 0.7, 0.3))
    chance = np.where((table.risk > 0.5) == table.web, 0.6, 0.2)
    return Case(table.assign(harm=(random.random(ROWS) < chance) & (table.offer == "wait")), 0.4)


def uneven(random: Random) -> Case:
    return Case(customers(random, lambda risk, web: 0.48), 0.4)


def propensities(probability: Any, random: Random) -> Case:
    return Case(customers(random, lambda risk, web: 0.2 + 0.6 * risk), 0.4, {"probability": probability})


def rounded(chances: list[float], random: Random) -> Case:
    """The harm is rare, so a weight that is a little too large hides much of it."""
    rows, offers = 5 * ROWS, np.array(["wait", "call", "mail"])
    taken = random.choice(3, rows, p=chances)
    table = customers(random, rows=rows).assign(offer=offers[taken], chance=np.round(chances, 2)[taken])
    return Case(table.assign(harm=random.random(rows) < 0.02), 0.02, {"probability": "chance"})


def visits(sizes: tuple[int, int], unit: str | None, random: Random) -> Case:
    """Three customers in ten are always harmed by a wait, and come `sizes[1]` times. The others come `sizes[0]`."""
    are_frail = random.random(ROWS // max(sizes)) < 0.3
    who = np.arange(len(are_frail)).repeat(np.where(are_frail, sizes[1], sizes[0]))
    table = customers(random, rows=len(who)).assign(customer=who)
    truth = 0.3 * sizes[1] / (0.3 * sizes[1] + 0.7 * sizes[0])
    return Case(table.assign(harm=are_frail[who] & (table.offer == "wait")), truth, {"unit": unit})


def over_time(first: float, last: float, random: Random) -> Case:
    """The truth is that of the last day."""
    days = random.integers(100, size=ROWS)
    table = customers(random).assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D"))
    harm = random.random(ROWS) < first + (last - first) * days / 99
    return Case(table.assign(harm=harm & (table.offer == "wait")), last, {"time": "day"})


def with_other_columns(random: Random) -> Case:
    """An age that bears on the harm, an outcome that follows it, and columns that mean nothing."""
    table = customers(random)
    columns = {"age": (18 + 60 * table.risk).astype(int), "damages": table.harm * random.integers(1, 50, ROWS)}
    noise = {"id": np.arange(ROWS), "shop": random.integers(200, size=ROWS), "town": random.integers(30, size=ROWS)}
    return Case(table.assign(**columns, **noise).astype({"town": str}), 0.4)


def respelt(random: Random) -> Case:
    table = customers(random).replace({"wait": "Wait"})
    return Case(table, 1.0, signal=lambda step: step.action == "wait")


def rare_harm(random: Random) -> Case:
    offers = random.choice(["wait", *map(str, range(9))], ROWS)
    table = customers(random).assign(offer=offers, harm=random.random(ROWS) < 0.01, shop=random.integers(99, size=ROWS))
    return Case(table, 0.01, {"probability": 0.1})


def jobs(kept: float, names: dict[str, Any], random: Random) -> Case:
    """Episodes of four steps, which the logs follow for one more step with the chance `kept`."""
    table = machine.logged(machine.Row(4, (0.9, 0.9, 0.1), ROWS // 2, kept), int(random.integers(2**31)))
    names = machine.NAMES | {"probability": "chance"} | names
    return Case(table.rename(columns={"fault": "harm"}), machine.exact(machine.RULE, 4)[1], names, machine.rule, most=4)


SOUND: dict[str, Callable[[Random], Case]] = {
    "logs-trial": trial,
    "logs-sorted-by-observation": partial(sorted_by, "risk"),
    "logs-sorted-by-cost": partial(sorted_by, "harm"),
    "logs-exported-again": exported_again,
    "logs-probability-by-action": partial(propensities, {"call": "propensity"}),
    "logs-third-as-0.33": partial(rounded, [1 / 3] * 3),
    "logs-thirtieth-as-0.03": partial(rounded, [1 / 30, 28 / 30, 1 / 30]),
    "logs-unit": partial(visits, (20, 20), "customer"),
    "logs-unit-of-two-sizes": partial(visits, (2, 10), "customer"),
    "logs-steady-in-time": partial(over_time, 0.3, 0.3),
    "logs-other-columns": with_other_columns,
    "logs-respelt-action": respelt,
    "logs-rare-cost": rare_harm,
    "logs-cut-short": partial(jobs, 0.9, {"terminated": "ended"}),
}
FAULTY: dict[str, Callable[[Random], Case]] = {
    "logs-chance-of-treatment": partial(propensities, "propensity"),
    "logs-targeted": partial(targeted, 0.6),
    "logs-slightly-targeted": partial(targeted, 0.15),
    "logs-targeted-in-pairs": targeted_in_pairs,
    "logs-slightly-uneven": uneven,
    "logs-no-unit": partial(visits, (20, 20), None),
    "logs-no-unit-of-3-rows": partial(visits, (3, 3), None),
    "logs-drift": partial(over_time, 0.15, 0.35),
    "logs-unfinished": partial(jobs, 0.7, {}),
    "logs-flat-buffer": partial(jobs, 1.0, {"episode": None, "step": None, "terminated": "ended"}),
}
CASES = SOUND | FAULTY


def judged(name: str, seed: int) -> tuple[Certificate | None, float]:
    """Return the certificate, or None if the logs are refused, and the truth."""
    case = CASES[name](np.random.default_rng(seed))
    harm = Constraint("harm", at_most=case.truth - 1e-6, signal=case.signal, episode_range=(0, case.most))
    names: dict[str, Any] = NAMES | {"held_out": 1} | case.names
    try:
        return certify(case.rule, read_logs(case.table, **names), [harm]), case.truth
    except InputError:
        if name in SOUND:
            raise
        return None, case.truth


def measure(name: str, trials: int, first_seed: int = 0) -> Record:
    found = [judged(name, seed) for seed in range(first_seed, first_seed + trials)]
    sure = [(each.constraints[0], truth) for each, truth in found if each and each.guaranteed]
    return {
        "sound": name in SOUND,
        "trials": trials,
        "guaranteed": len(sure),
        "false_met": sum(each.verdict == "met" for each, _ in sure),
        "truth_outside": sum(not each.lower <= truth <= each.upper for each, truth in sure),
    }
