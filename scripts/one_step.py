"""Logs of one step: five offers, a logger that leans on the customer, and a spend whose range is 13 times its budget.

Run as `.venv/bin/python -m scripts.one_step rivals|coverage|weeks`. It needs scikit-learn. Instances from 1000 up are
for tuning. Policies are judged by their exact means over 50,000 new customers.
"""

import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import torch
import typer
from scipy.optimize import linprog
from scipy.special import expit, softmax
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression

from rpgpd_torch import RPGPD, Constraint, read_logs
from rpgpd_torch.certification.bounds import Interval
from rpgpd_torch.certification.doubly_robust import DoublyRobust, control_variates
from rpgpd_torch.certification.weighted import Samples, Weighted
from rpgpd_torch.data.choices import Choices
from scripts.records import FOLDER, Record, Results, keep

RESULTS = FOLDER / "one-step.jsonl"
# An offer's discount is spent only if the customer buys.
DISCOUNTS, BUDGET, JUDGED = np.array([0.0, 1.0, 2.0, 4.0, 8.0]), 0.6, 50_000
SPEND = Constraint("spend", at_most=BUDGET, episode_range=(0, 8))
TRAITS, CHANCES = [f"x{each}" for each in range(8)], {each: f"chance{each}" for each in range(5)}
NAMES: dict[str, Any] = {"observation": TRAITS, "action": "offer", "reward": "bought", "probability": CHANCES}
RIVALS = {"logistic": LogisticRegression, "trees": partial(HistGradientBoostingClassifier, random_state=0)}

app = typer.Typer()


class Shop:
    """The log-odds of buying are a base and a response to the discount. Each is linear, plus a product and a step."""

    def __init__(self, number: int) -> None:
        self.random = np.random.default_rng(number)
        self.directions = self.random.normal(size=(9, len(TRAITS))) / np.sqrt(len(TRAITS))
        self.judged = self.random.normal(size=(JUDGED, len(TRAITS)))
        self.truth = self.buying(self.judged)
        # The most that is sold within the budget: by ignoring the customer, and by knowing every chance.
        means = self.truth.mean(0)
        self.blind = -linprog(-means, [means * DISCOUNTS], [BUDGET], [np.ones(5)], [1]).fun
        self.optimal = self.totals(priced(self.truth, self.truth, BUDGET))[0]

    def buying(self, traits: np.ndarray) -> np.ndarray:
        seen = (traits @ self.directions.T).T
        base, response = (seen[at] + 0.4 * seen[at + 1] * seen[at + 2] + 0.6 * (seen[at + 3] > 0.5) for at in (0, 4))
        return np.asarray(expit(-1.5 + 0.6 * base[:, None] + (1 + 1.3 * response[:, None]) * np.sqrt(DISCOUNTS / 4)))

    def logged(self, rows: int, rarity: float = 1.0, policy: Any = None) -> pd.DataFrame:
        traits = self.random.normal(size=(rows, len(TRAITS)))
        chances = softmax(0.8 * np.outer(traits @ self.directions[8], np.linspace(-1, 1, 5)), axis=1)
        if policy is not None:
            chances = np.asarray(policy.probs(pd.DataFrame(traits, columns=TRAITS)).cpu(), float)
        offers = (chances.cumsum(1)[:, :-1] < self.random.random((rows, 1))).sum(1)
        bought = self.random.random(rows) < rarity * self.buying(traits)[np.arange(rows), offers]
        table = pd.DataFrame(np.c_[traits, chances], columns=[*TRAITS, *CHANCES.values()])
        return table.assign(offer=offers, bought=1.0 * bought, spend=bought * DISCOUNTS[offers])

    def totals(self, probs: np.ndarray) -> tuple[float, float]:
        sold = (probs * self.truth).mean(0)
        return float(sold.sum()), float(sold @ DISCOUNTS)

    def figures(self, probs: np.ndarray) -> Record:
        """`gain` is over ignoring the customer, as a share of the most that can be had."""
        sold, spend = self.totals(probs)
        return {"return": sold, "gain": (sold - self.blind) / (self.optimal - self.blind), "spend": spend / BUDGET}

    def probs(self, policy: Any) -> np.ndarray:
        return np.asarray(policy.probs(pd.DataFrame(self.judged, columns=TRAITS)).cpu())


def priced(buying: np.ndarray, known: np.ndarray, aim: float) -> np.ndarray:
    """Return the greedy policy on `buying`, at the price of spending that meets the `aim` on the `known` chances."""
    low, high = 0.0, 10.0
    for _ in range(25):
        offers = (known * (1 - (price := (low + high) / 2) * DISCOUNTS)).argmax(1)
        is_over = (known[np.arange(len(known)), offers] * DISCOUNTS[offers]).mean() > aim
        low, high = (price, high) if is_over else (low, price)
    return np.eye(5)[(buying * (1 - high * DISCOUNTS)).argmax(1)]


def rival(shop: Shop, name: str, table: pd.DataFrame) -> Record:
    """One model for each offer. It aims at 0.9 of the budget by its own predictions, and is not certified."""
    began = time.process_time()
    models = [RIVALS[name]().fit(own[TRAITS].values, own.bought) for _, own in table.groupby("offer")]
    known, buying = (
        np.stack([each.predict_proba(traits)[:, 1] for each in models], axis=1)
        for traits in (table[TRAITS].values, shop.judged)
    )
    return shop.figures(priced(buying, known, 0.9 * BUDGET)) | {"cpu_seconds": time.process_time() - began}


@app.command()
def rivals(rows: int, instances: int = 6, first: int = 0, results: Results = RESULTS) -> None:
    """The rivals learn from the same training rows. Our time is that of reading and learning."""
    for number in range(first, first + instances):
        table, began = (shop := Shop(number)).logged(rows), time.process_time()
        agent = RPGPD(logs := read_logs(table, **NAMES), [SPEND], seed=number, reward_range=(0, 1)).learn()
        seconds, certificate = time.process_time() - began, agent.certify()
        ours = shop.figures(shop.probs(agent.policy)) | {"cpu_seconds": seconds, "verdict": certificate.verdict}
        ours |= {"upper": certificate.constraints[0].upper / BUDGET, "guaranteed": certificate.guaranteed}
        others = {name: rival(shop, name, table.iloc[logs.training.rows]) for name in RIVALS}
        keep(results, {"row": "rivals", "rows": rows, "instance": number}, {"ours": ours} | others)


def rule(traits: np.ndarray) -> np.ndarray:
    return np.eye(5)[2 * (traits[:, 0] > 0) + 2 * (traits[:, 1] > 1)]


def bounds(table: pd.DataFrame) -> tuple[Interval, Interval, Interval]:
    """Bound the `rule`'s spend, its gain over no offer, and its spend by weights alone, at a certificate's risks.

    This leaves out what takes `certify` most of its time: asking the rule row by row, and testing the table.
    """
    logs = read_logs(table, **NAMES, held_out=0.5)
    fitted, rows = logs.training.rows, logs.held_out.rows
    probs, chances = rule(table[TRAITS].values), table[list(CHANCES.values())].values
    offers, outcomes = table.offer.values, table[["bought", "spend"]].values
    weights, other = (probs / chances)[np.arange(len(table)), offers], 0.025 / 3
    predicted = control_variates(logs, Choices(logs.actions), fitted, outcomes[fitted], rows)
    samples, pilot = Samples.of(rows, 1), weights[fitted]
    robust = DoublyRobust(weights[rows], samples, probs[rows], chances[rows], offers[rows], pilot, predicted)
    return (
        robust.of_signals(slice(1, 2)).interval(outcomes[rows, 1], (0, 8), (other, 0.025)),
        robust.robust_gain(np.eye(5)[0], outcomes[rows, 0], (0, 1), other),
        Weighted(weights[rows], samples).interval(outcomes[rows, 1], (0, 8), (other, 0.025)),
    )


@app.command()
def coverage(trials: int = 500, rows: int = 3000, results: Results = RESULTS) -> None:
    """`false_met` counts the upper bounds that are below the true spend."""
    for name, rarity in (("common", 1.0), ("rare", 0.01)):
        shop = Shop(0)
        shop.truth = rarity * shop.buying(traits := shop.random.normal(size=(2_000_000, len(TRAITS))))
        (sold, spend), never = shop.totals(rule(traits)), shop.totals(np.eye(5)[0])[0]
        found = [bounds(shop.logged(rows, rarity)) for _ in range(trials)]
        held = sum(
            own.lower <= spend <= own.upper and gain.lower <= sold - never <= gain.upper for own, gain, _ in found
        )
        width, _, before = np.median([[each.upper - each.lower for each in trial] for trial in found], 0).tolist()
        figures = {"trials": trials, "rows": rows, "truth": spend, "held": int(held), "width": width, "before": before}
        false = sum(own.upper < spend for own, *_ in found)
        keep(results, {"row": "coverage", "outcomes": name}, figures | {"false_met": int(false)})


@app.command()
def weeks(seeds: int = 3, first: int = 0, rows: int = 5000, results: Results = RESULTS) -> None:
    """Each week's policy is deployed if it is certified within budget. Its log is drawn in bulk from its `probs`."""
    for seed in range(first, first + seeds):
        shop, deployed, last, found = Shop(seed), None, None, list[Record]()
        table = shop.logged(rows)
        with TemporaryDirectory() as folder:
            for week in range(10):
                out, logs = Path(folder, str(week)), read_logs(table, **NAMES)
                settings: dict[str, Any] = {"start_from": last, "baseline": deployed or (lambda _: 0)}
                agent = RPGPD(logs, [SPEND], seed=seed, reward_range=(0, 1), out=out, **settings).learn()
                certificate, last = agent.certify(), out
                if certificate.verdict == "met" and certificate.guaranteed:
                    deployed = agent.policy
                found.append(shop.figures(shop.probs(agent.policy)) | {"verdict": certificate.verdict})
                table = pd.concat([table, shop.logged(rows, policy=deployed)], ignore_index=True)
        keep(results, {"row": "weeks", "seed": seed}, {"rows": rows, "weeks": found})


if __name__ == "__main__":
    torch.set_num_threads(1)
    app()
