"""A language model so small that its completions can all be listed, so that its best policy under budgets is known.

That policy is the reference model times exp((reward − λ · cost) / β), normalised, at the λ that minimises the dual.
"""

import itertools
import random
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import logsumexp
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import GPT2Config, GPT2LMHeadModel, PreTrainedTokenizerFast

from rpgpd_torch import Constraint

VALUES = {"a": 1.0, "b": 0.6, "c": 0.3, "d": -0.5}
REPEAT = -0.5
END = "."
TOKENS = {token: index for index, token in enumerate([*VALUES, END])}
LENGTH = 3
BETA = 0.1

PROMPTS = [" ".join(each) for each in itertools.product(VALUES, repeat=7)]
random.Random(0).shuffle(PROMPTS)
TEXTS = [" ".join(each) for length in range(LENGTH + 1) for each in itertools.product(VALUES, repeat=length)]


def worth(completions: list[str], **_: Any) -> list[float]:
    return [
        sum(VALUES[each] for each in letters) + REPEAT * sum(a == b for a, b in itertools.pairwise(letters))
        for letters in map(str.split, completions)
    ]


def letters(completions: list[str], **_: Any) -> list[int]:
    return [len(each.split()) for each in completions]


def count_of_a(completions: list[str], **_: Any) -> list[int]:
    return [each.count("a") for each in completions]


CONSTRAINTS = [
    Constraint("a", at_most=0.8, signal=count_of_a, episode_range=(0, LENGTH)),
    Constraint("letters", at_most=2.5, signal=letters, episode_range=(0, LENGTH)),
]


def save_model(folder: Path, seed: int) -> str:
    """Store a model with random weights, and its tokenizer. A chat's messages are simply joined."""
    words = Tokenizer(models.WordLevel(TOKENS))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    template = "{% for message in messages %}{{ message.content }} {% endfor %}"
    PreTrainedTokenizerFast(tokenizer_object=words, eos_token=END, chat_template=template).save_pretrained(folder)
    torch.manual_seed(seed)
    shape: dict[str, Any] = {"vocab_size": len(TOKENS), "n_positions": 16, "n_embd": 32, "n_layer": 1, "n_head": 2}
    config = GPT2Config(**shape, bos_token_id=None, eos_token_id=TOKENS[END], tie_word_embeddings=False)
    GPT2LMHeadModel(config).save_pretrained(folder)
    return str(folder)


@torch.no_grad()
def log_probs(model: Any, prompts: list[str]) -> np.ndarray:
    """Return `[prompt, text]`, for all of `TEXTS`."""
    ends = torch.tensor([[TOKENS[each] for each in [*text.split(), *END * LENGTH][:LENGTH]] for text in TEXTS])
    counted = torch.arange(LENGTH) <= torch.tensor(letters(TEXTS))[:, None]
    # A completion's last token conditions nothing, so one pass serves all that differ only in it.
    stems, stem_of = ends[:, :-1].unique(dim=0, return_inverse=True)
    rows = []
    for prompt in prompts:
        start = torch.tensor([TOKENS[each] for each in prompt.split()]).expand(len(stems), -1)
        tokens = torch.cat([start, stems], dim=1)
        logits = model.eval()(input_ids=tokens, attention_mask=torch.ones_like(tokens)).logits[stem_of, -LENGTH:]
        rows.append((logits.double().log_softmax(-1).gather(2, ends[..., None])[..., 0] * counted).sum(1))
    return torch.stack(rows).numpy()


def assess(policy: np.ndarray, reference: np.ndarray) -> dict[str, Any]:
    """Return a policy's exact totals, and its share of the way to the optimum of reward − β · KL within the budgets."""
    rewards, costs = np.array(worth(TEXTS)), np.array([count_of_a(TEXTS), letters(TEXTS)])
    bounds = np.array([each.budget for each in CONSTRAINTS])

    def dual(multipliers: np.ndarray) -> float:
        tilted = reference + (rewards - multipliers @ costs) / BETA
        return BETA * logsumexp(tilted, axis=1).mean() + multipliers @ bounds

    best = minimize(dual, np.zeros(len(bounds)), bounds=[(0, None)] * len(bounds))
    start = (np.exp(reference) @ rewards).mean()
    objective = (np.exp(policy) * (rewards - BETA * (policy - reference))).sum(1).mean()
    totals = costs @ np.exp(policy).mean(0)
    return {
        "share": float((objective - start) / (best.fun - start)),
        "totals": {each.name: float(total) for each, total in zip(CONSTRAINTS, totals, strict=True)},
        "feasible": bool((totals <= bounds).all()),
        "best_multipliers": best.x.tolist(),
    }
