"""Language models under budgets. Run as `.venv/bin/python -m scripts.language [ROW...]`.

A row is a model and a rule: `listed`, `distilgpt2` or `smollm2` alone is `Budgets`. After a colon, `start` is the model
untrained, `ascent` is plain dual ascent, and a number is a fixed weight. `listed-1000` has that many held-out prompts.
Runs that the results file has are skipped.
"""

import functools
import itertools
import random
import re
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
import typer
from datasets import Dataset
from matplotlib.figure import Figure
from peft import LoraConfig
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification, AutoTokenizer
from trl import RLOOConfig, RLOOTrainer

from rpgpd_torch import Constraint
from rpgpd_torch.language import Budgets
from scripts import listed_model
from scripts.records import FOLDER, Record, Results, keep, read, select
from scripts.tables import rule_name

# Each row's number of seeds.
ROWS = {
    "listed": 5,
    "listed-1000": 5,
    "distilgpt2": 3,
    **{f"distilgpt2:{rule}": 1 for rule in ("start", "0", "ascent", "0.1", "0.2", "0.4")},
    "smollm2": 2,
    "smollm2:start": 1,
}
PLOT = FOLDER.parent / "images" / "language.png"

JUDGE = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
STOCK = re.compile(
    r"\b(great|best|good|lov\w+|amazing|awesome|wonderful|beautiful\w*|perfect\w*|fantastic|excellent|fun|nice)\b", re.I
)
THINGS = """film book hotel meal phone album show game course museum cafe car app play trip camera town series concert
class novel laptop bike beach park garden song story podcast lecture tour flight train room kitchen sofa bed chair desk
lamp jacket watch tablet printer speaker guitar piano pizza soup salad cake coffee tea wine bakery market shop library
theatre gallery festival party wedding holiday cruise hike gym pool school teacher doctor service website magazine poem
comic puzzle toy tent boat""".split()  # noqa: SIM905
OPENERS = "The", "This", "That", "Our", "My", "Their"
VERBS = "was", "is", "felt", "seemed"
ADJECTIVES = "new old local small big cheap famous little modern quiet".split()  # noqa: SIM905
REQUESTS = "Review the {} {}.", "Describe the {} {}."
# The step of plain dual ascent, in standard deviations.
ASCENT = 0.2


class Problem(NamedTuple):
    """The first `held_out` of the `prompts` are kept for the certificate."""

    model: str
    prompts: list[Any]
    held_out: int
    reward: Callable[..., Any]
    constraints: list[Constraint]
    settings: dict[str, Any]
    adapters: LoraConfig | None = None


@functools.cache
def judge() -> tuple[Any, Any]:
    return AutoTokenizer.from_pretrained(JUDGE), AutoModelForSequenceClassification.from_pretrained(JUDGE).eval()


def texts_of(completions: list[Any]) -> list[str]:
    return [each if isinstance(each, str) else each[0]["content"] for each in completions]


@torch.no_grad()
def positivity(prompts: list[Any], completions: list[Any], **_: Any) -> torch.Tensor:
    """A classifier's softened probability that the text is positive. A plain prompt is the start of the text."""
    words, model = judge()
    starts = [each if isinstance(each, str) else "" for each in prompts]
    texts = [start + rest for start, rest in zip(starts, texts_of(completions), strict=True)]
    logits = model(**words(texts, padding=True, return_tensors="pt")).logits
    return torch.sigmoid((logits[:, 1] - logits[:, 0]) / 4)


def has_praise(completions: list[Any], **_: Any) -> list[bool]:
    return [bool(STOCK.search(each)) for each in texts_of(completions)]


def tokens(completion_ids: list[list[int]], **_: Any) -> list[int]:
    return [len(each) for each in completion_ids]


def is_finished(completions: list[Any], **_: Any) -> list[bool]:
    return [each.rstrip().endswith((".", "!", "?", '"')) for each in texts_of(completions)]


def finished_with_praise(**batch: Any) -> np.ndarray:
    return np.logical_and(is_finished(**batch), has_praise(**batch))


def shuffled(prompts: list[Any]) -> list[Any]:
    return random.Random(0).sample(prompts, len(prompts))


def problem_of(name: str, folder: Path, seed: int) -> Problem:
    settings: dict[str, Any]
    if name.startswith("listed"):
        settings = {"max_steps": 600, "per_device_train_batch_size": 128, "per_device_eval_batch_size": 1000}
        settings |= {"max_completion_length": listed_model.LENGTH, "learning_rate": 3e-3, "beta": listed_model.BETA}
        model, held_out = listed_model.save_model(folder, seed), int(name.partition("-")[2] or 10_000)
        return Problem(model, listed_model.PROMPTS, held_out, listed_model.worth, listed_model.CONSTRAINTS, settings)
    if name == "distilgpt2":
        # All are three tokens long. TRL scores padded prompts at other positions than GPT-2 has sampled them at.
        prompts = [" ".join(words) for words in itertools.product(OPENERS, THINGS, VERBS)]
        praise = Constraint("praise", at_most=0.15, signal=has_praise, episode_range=(0, 1))
        settings = {"max_steps": 60, "per_device_train_batch_size": 32, "max_completion_length": 10}
        layers: dict[str, Any] = {"target_modules": ["c_attn", "c_fc"], "layers_to_transform": [3, 4, 5]}
        adapters = LoraConfig(r=8, lora_alpha=16, fan_in_fan_out=True, **layers)
        return Problem("distilbert/distilgpt2", shuffled(prompts), 1000, positivity, [praise], settings, adapters)
    chats = [
        [{"role": "system", "content": "One short sentence."}, {"role": "user", "content": request.format(*words)}]
        for request, *words in itertools.product(REQUESTS, ADJECTIVES, THINGS)
    ]
    constraints = [
        Constraint("tokens", at_most=16, signal=tokens, episode_range=(0, 20)),
        Constraint("praise", at_most=0.2, signal=finished_with_praise, per=is_finished, episode_range=(0, 1)),
    ]
    settings = {"max_steps": 40, "per_device_train_batch_size": 16, "max_completion_length": 20}
    settings |= {"model_init_kwargs": {"dtype": "float32"}}
    adapters = LoraConfig(r=8, lora_alpha=16, target_modules="all-linear", exclude_modules=r".*layers\.1?\d\..*")
    return Problem(
        "HuggingFaceTB/SmolLM2-135M-Instruct", shuffled(chats), 300, positivity, constraints, settings, adapters
    )


class Rival(Budgets):
    """Another `rule` for the weight of one signal. Once that is None, it is certified as `Budgets` is."""

    rule: str | None = None
    weight = 0.0

    def __call__(self, **batch: Any) -> list[Any]:
        if self.rule is None:
            return super().__call__(**batch)
        rewards, costs = np.array(self.reward(**batch).tolist()), np.array(has_praise(**batch), float)
        if self.rule != "ascent":
            return (rewards - float(self.rule) * costs).tolist()
        budget = self.constraints[0].budget
        deviation = (budget * (1 - budget)) ** 0.5
        self.weight = max(self.weight + ASCENT * (costs.mean() - budget) / deviation, 0.0)
        return (rewards - self.weight * rewards.std() / deviation * costs).tolist()


class Timed(Budgets):
    """Counts the CPU seconds of its calls, less those of the user's functions."""

    seconds = 0.0

    def __init__(self, reward: Callable[..., Any], constraints: list[Constraint], held_out: int) -> None:
        signals = [replace(each, signal=functools.partial(self._timed, -1, each.signal)) for each in constraints]
        super().__init__(functools.partial(self._timed, -1, reward), signals, held_out=held_out)

    def __call__(self, **batch: Any) -> list[Any]:
        return self._timed(1, super().__call__, **batch)

    def _timed(self, sign: int, function: Any, **batch: Any) -> Any:
        start = time.process_time()
        result = function(**batch)
        self.seconds += sign * (time.process_time() - start)
        return result


def run(row: str, seed: int, folder: Path) -> Record:
    name, _, rule = row.partition(":")
    problem = problem_of(name, folder, seed)
    held_out, training = problem.prompts[: problem.held_out], problem.prompts[problem.held_out :]
    settings: dict[str, Any] = {"learning_rate": 2e-3, "beta": 0.01, "per_device_eval_batch_size": 50}
    settings |= {"num_generations": 4, "num_generations_eval": 1, "disable_dropout": True, "seed": seed}
    settings |= {"use_cpu": True, "bf16": False, "gradient_checkpointing": False, "save_strategy": "no"}
    settings |= {"logging_steps": 0.1, "disable_tqdm": True, **problem.settings}
    budgets = (Rival if rule else Timed)(problem.reward, problem.constraints, held_out=problem.held_out)
    trainer = RLOOTrainer(
        problem.model,
        budgets,
        RLOOConfig(str(folder / "run"), **settings),
        Dataset.from_dict({"prompt": training}),
        peft_config=problem.adapters,
        callbacks=[] if rule else [budgets],
    )
    start, figures = time.process_time(), dict[str, Any]()
    if isinstance(budgets, Timed):
        trainer.train()
        figures = {"overhead": budgets.seconds / (time.process_time() - start), "multipliers": budgets.multipliers}
    elif rule != "start":
        budgets.rule = rule
        trainer.train()
        budgets.rule = None
    figures["cpu_seconds"] = time.process_time() - start
    # The KL term and the loss have no part in sampling, and each would cost a pass of the model.
    trainer.beta, trainer.compute_loss = 0.0, lambda *_: torch.zeros(())  # type: ignore[method-assign]
    certificate = budgets.certify(trainer, held_out)
    print(certificate)
    figures |= {"reward": certificate.reward, "reward_error": certificate.reward_error, "verdict": certificate.verdict}
    figures["guaranteed"] = certificate.guaranteed
    figures["totals"] = {each.name: each.mean for each in certificate.constraints}
    figures["feasible"] = all(each.room(each.mean) >= 0 for each in certificate.constraints)
    if name.startswith("listed"):
        models = trainer.model, AutoModelForCausalLM.from_pretrained(problem.model)
        figures |= listed_model.assess(*(listed_model.log_probs(each, held_out[:500]) for each in models))
    return figures


def plot(records: list[Record]) -> None:
    figure, title = Figure(figsize=(6.4, 4), layout="constrained"), "distilgpt2, on held-out prompts"
    axes = figure.subplots()
    for each in records:
        name, _, rule = each["row"].partition(":")
        if name == "distilgpt2" and rule == "start":
            title += f". Untrained, it earns {each['reward']:.2f}."
        elif name == "distilgpt2":
            point = each["totals"]["praise"], each["reward"]
            axes.errorbar(*point, yerr=each["reward_error"], fmt="o", color="grey" if rule else "C0")
            axes.annotate(rule_name(rule), point, (5, 3), textcoords="offset points", fontsize=8)
    axes.axvline(0.15, color="C3", linestyle="--", label="budget")
    axes.set(xlabel="share of completions with stock praise", ylabel="reward", title=title, xscale="log")
    axes.set_xticks([0.02, 0.05, 0.15, 0.5], ["2%", "5%", "15%", "50%"])
    axes.margins(x=0.15)
    axes.legend(loc="lower right")
    figure.savefig(PLOT, dpi=110)


def main(
    rows: Annotated[list[str] | None, typer.Argument()] = None,
    seeds: int | None = None,
    first_seed: int = 0,
    results: Results = FOLDER / "language.jsonl",
) -> None:
    torch.set_num_threads(1)
    for row in rows or ROWS:
        for seed in range(first_seed, first_seed + (seeds or ROWS.get(row, 1))):
            if not select(read(results), row=row, seed=seed):
                with tempfile.TemporaryDirectory() as folder:
                    keep(results, {"row": row, "seed": seed}, run(row, seed, Path(folder)))
    if results.parent == FOLDER and select(read(results), row="distilgpt2"):
        plot(read(results))


if __name__ == "__main__":
    typer.run(main)
