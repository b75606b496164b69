"""Answer or defer on labelled data, judged on rows that the run was never given.

Run as `.venv/bin/python -m scripts.rows PROBLEM FILE`, where the Parquet file has the data in a shuffled order, with a
column `label`. docs/results.md says where each data set is from. Seeds from 1000 up are for tuning, on other rows.
"""

import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import typer

from rpgpd_torch import RPGPD, Constraint, certify, read_rows
from rpgpd_torch.tasks.digits import is_answer, is_right, is_wrong
from scripts.records import FOLDER, Results, keep

RESULTS = FOLDER / "rows.jsonl"
TEXT = {"pretrained": "sentence-transformers/all-MiniLM-L6-v2"}
IMAGE = {"pretrained": "timm/resnet18.a1_in1k", "image_size": 64}

app = typer.Typer()


class Problem(NamedTuple):
    """The run gets the first `given` rows, and the next `judged` judge it. Without `answers`, each label is one."""

    given: int
    judged: int
    budget: float
    settings: dict[str, Any]
    answers: list[str] | None = None
    by: str | None = None


PROBLEMS = {
    "sentiment-frozen": Problem(4000, 10_000, 0.08, TEXT),
    "sentiment-fine-tuned": Problem(4000, 10_000, 0.08, TEXT | {"trained_layers": "all"}),
    "adult": Problem(30_000, 20_000, 0.25, {}, [">50K"], "sex"),
    "fashion-cnn": Problem(5000, 3000, 0.05, {}),
    "fashion-frozen": Problem(5000, 3000, 0.05, IMAGE),
    "fashion-fine-tuned": Problem(5000, 3000, 0.05, IMAGE | {"trained_layers": "all"}),
}


def errors(budget: float, by: str | None) -> Constraint:
    return Constraint("wrong", at_most=budget, signal=is_wrong, per=is_answer, by=by, episode_range=(0, 1))


@app.command()
def learn(name: str, file: Path, seeds: int = 3, first_seed: int = 0, results: Results = RESULTS) -> None:
    """The CPU time is that of reading, learning and certifying."""
    problem, whole = PROBLEMS[name], pd.read_parquet(file)
    for seed in range(first_seed, first_seed + seeds):
        table = whole.sample(frac=1, random_state=seed) if seed >= 1000 else whole
        given, new = table[: problem.given], table[problem.given : problem.given + problem.judged]
        answers, observed = problem.answers or sorted(set(given.label)), list(given.columns.drop("label"))
        names: dict[str, Any] = {"observation": observed if len(observed) > 1 else observed[0], "reward": is_right}
        began, types = time.process_time(), {each: each for each in ("text", "image") if each in observed}
        rows = read_rows(given, **names, actions=[*answers, "defer"], types=types, seed=seed)
        agent = RPGPD(rows, [errors(problem.budget, problem.by)], seed=seed, **problem.settings).learn()
        certificate, seconds = agent.certify(), time.process_time() - began
        probs = agent.policy.probs(new).numpy()[:, :-1]
        right = (probs * (new.label.to_numpy()[:, None] == answers)).sum(1)
        sums = pd.DataFrame({"right": right, "answered": probs.sum(1)}).groupby(
            new[problem.by].to_numpy() if problem.by else 0 * right
        )
        wrong = (1 - sums.right.sum() / sums.answered.sum()).tolist()
        figures = {"right": float(right.mean()), "wrong": wrong, "feasible": max(wrong) <= problem.budget}
        figures |= {"verdict": certificate.verdict, "guaranteed": certificate.guaranteed, "seconds": seconds}
        keep(results, {"row": name, "seed": seed}, figures)


def drawn(count: int, seed: int) -> pd.DataFrame:
    """A label that agrees with the sign of `score` 90% of the time in the north, and 95% in the south."""
    random = np.random.default_rng(seed)
    region, score = random.choice(["north", "south"], count), random.uniform(-1, 1, count)
    agrees = random.random(count) < np.where(region == "north", 0.9, 0.95)
    return pd.DataFrame({"score": score, "region": region, "label": np.where((score > 0) == agrees, "yes", "no")})


def read(table: pd.DataFrame) -> Any:
    return read_rows(table, observation=["score", "region"], actions=["yes", "no", "defer"], reward=is_right)


def rule(observation: dict[str, Any]) -> str:
    return "defer" if abs(observation["score"]) < 0.3 else "yes" if observation["score"] > 0 else "no"


@app.command()
def false_met(trials: int = 200, results: Results = RESULTS) -> None:
    """The rule's true rate is a millionth over the budget: overall, or in the north."""
    for name, budget in {"per": errors(0.075 - 1e-6, None), "per and by": errors(0.1 - 1e-6, "region")}.items():
        found = [certify(rule, read(drawn(3000, seed)), [budget]) for seed in range(trials)]
        figures = {
            "guaranteed": sum(each.guaranteed for each in found),
            "met": sum(each.verdict == "met" for each in found),
        }
        keep(results, {"row": name}, {"trials": trials} | figures)


if __name__ == "__main__":
    torch.set_num_threads(1)
    app()
