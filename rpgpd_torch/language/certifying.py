"""The certificate of a language model, from its completions of held-out prompts."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from datasets import Dataset

from rpgpd_torch.certification.bounds import Interval, sample_means
from rpgpd_torch.certification.certificate import Certificate, Finding, finding_of
from rpgpd_torch.certification.rates import Risks, rate_finding
from rpgpd_torch.certification.trial import examine
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.errors import InputError
from rpgpd_torch.language.scores import Score, Spend, digest, spends

# The trainer's settings that decide how a completion is sampled.
SAMPLING = (
    "max_completion_length",
    "temperature",
    "top_p",
    "top_k",
    "min_p",
    "repetition_penalty",
    "generation_kwargs",
    "chat_template_kwargs",
    "use_vllm",
)


def as_dataset(prompts: Any) -> Dataset:
    """Take a `Dataset`, or a list of prompts or of rows."""
    if isinstance(prompts, list | tuple) and prompts:
        prompts = Dataset.from_list([each if isinstance(each, Mapping) else {"prompt": each} for each in prompts])
    if not isinstance(prompts, Dataset) or "prompt" not in prompts.column_names or not len(prompts):
        raise InputError(
            f"certify needs a Dataset with a column 'prompt', or a list of prompts or of rows, found {prompts!r:.200}."
        )
    return prompts


def certificate_of(
    trainer: Any,
    constraints: Sequence[Constraint],
    scores: Sequence[Score],
    seen_prompts: Iterable[str],
    seen_budgets: Iterable[str],
    confidence: float,
) -> Certificate:
    """Judge the `scores` of the trainer's completions, given the digests and the budgets' names that training met."""
    trained_on, groups = set(seen_prompts), {}
    for each in constraints:
        start = f"{each.name}["
        groups[each.name] = {name[len(start) : -1] for name in seen_budgets if each.by and name.startswith(start)}
    # A stored model is certified by a trainer that has not trained it.
    if isinstance(training := trainer.train_dataset, Dataset):
        trained_on.update(map(digest, training["prompt"]))
        for each in constraints:
            if each.by in training.column_names:
                groups[each.name].update(map(str, training[each.by]))
    prompts = np.array([each.prompt for each in scores])
    budgets = spends(constraints, scores, groups)
    risk = (1 - confidence) / (2 * max(len(budgets), 1))
    findings = tuple(_finding(spend, prompts[spend.rows], risk) for spend in budgets)

    rewards = np.array([each.reward for each in scores])[_by_prompt(prompts)].mean(axis=1)
    error = float(rewards.std()) / math.sqrt(max(len(rewards) - 1, 1))
    cut_off = np.mean([each.last_token not in trainer.eos_token_ids for each in scores])
    notes = (
        f"an episode is one distinct prompt, with its completions: {len(scores):,} were sampled in all",
        f"{cut_off:.1%} of the completions were cut off before their end, and count as they stood",
    )
    doubts = []
    if shared := len(trained_on & set(prompts)):
        doubts.append(f"{shared:,} of the {len(rewards):,} prompts are among the training prompts. Leave them out")
    mean, subject = float(rewards.mean()), _subject(trainer)
    return Certificate(confidence, len(rewards), mean, error, findings, tuple(doubts), notes, subject=subject)


def _by_prompt(prompts: np.ndarray) -> np.ndarray:
    """Return positions `[prompt, completion]`, as many for each prompt, in the trainer's own shuffled order."""
    positions: dict[str, list[int]] = {}
    for position, prompt in enumerate(prompts):
        positions.setdefault(prompt, []).append(position)
    fewest = min(map(len, positions.values()))
    return np.array([each[:fewest] for each in positions.values()])


def _finding(spend: Spend, prompts: np.ndarray, risk: float) -> Finding:
    constraint = spend.constraint
    if not len(prompts):
        finding = finding_of(constraint, Interval(-math.inf, math.inf, "betting"), math.nan, math.nan)
        return replace(finding, group=spend.group, group_episodes=0, cause="none of these prompts is in this group")
    positions = _by_prompt(prompts)
    samples, size = positions.shape
    totals, pers = spend.totals[positions.ravel()], spend.pers[positions.ravel()]
    if constraint.per is None:
        finding = examine(constraint, totals, float(np.ptp(np.r_[totals, 0.0])), 1, 1, risk, size)
        needed = finding.episodes_to_decide and finding.episodes_to_decide // size
        finding = replace(finding, episodes_to_decide=needed, steps_to_decide=None)
    else:
        finding = rate_finding(constraint, sample_means(totals, size), sample_means(pers, size), Risks(risk, risk))
    return finding if spend.group is None else replace(finding, group=spend.group, group_episodes=samples)


def _subject(trainer: Any) -> dict[str, Any]:
    model = trainer.model.config.name_or_path or type(trainer.model).__name__
    if hasattr(trainer.model, "peft_config"):
        model += " with adapters"
    settings = {name: getattr(trainer.args, name) for name in SAMPLING}
    sampling = {name: value for name, value in settings.items() if value is not None and value is not False}
    return {"policy": None, "model": model, "step": trainer.state.global_step, "sampling": sampling}
