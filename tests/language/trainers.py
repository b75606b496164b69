"""Trainers of the listed model. Run as one of several processes, it reports what that one holds."""

import json
import sys
from pathlib import Path

import trl
from datasets import Dataset

from rpgpd_torch import Constraint
from rpgpd_torch.language import Budgets
from scripts.listed_model import BETA, CONSTRAINTS, LENGTH, PROMPTS, count_of_a, worth

TRAINING, HELD_OUT = PROMPTS[:2000], PROMPTS[2000:]
SETTINGS = {
    "max_steps": 3,
    "per_device_train_batch_size": 32,
    "per_device_eval_batch_size": 500,
    "num_generations": 4,
    "max_completion_length": LENGTH,
    "learning_rate": 3e-3,
    "beta": BETA,
    "disable_dropout": True,
    "use_cpu": True,
    "bf16": False,
    "gradient_checkpointing": False,
    "save_strategy": "no",
    "disable_tqdm": True,
}
# The untrained model breaks it.
TIGHT = Constraint("a", at_most=0.1, signal=count_of_a, episode_range=(0, LENGTH))


def rows(prompts):
    """A prompt's group is its first letter's."""
    return [{"prompt": each, "team": "early" if each[0] in "ab" else "late"} for each in prompts]


def trainer_of(model, folder, budgets, kind="RLOO", training=None, given=None, **settings):
    """`given` has further arguments of the trainer."""
    config = getattr(trl, f"{kind}Config")(str(folder), **SETTINGS | settings)
    training = Dataset.from_list(rows(TRAINING)) if training is None else training
    arguments = {"reward_funcs": budgets, "args": config, "train_dataset": training, "callbacks": [budgets]}
    return getattr(trl, f"{kind}Trainer")(model, **arguments | (given or {}))


if __name__ == "__main__":
    model, folder = sys.argv[1], Path(sys.argv[2])
    sampled = []

    def recorded(completions, **_):
        sampled.append(count_of_a(completions))
        return sampled[-1]

    budgets = Budgets(worth, [Constraint("a", at_most=0.1, signal=recorded, by="team"), CONSTRAINTS[1]])
    trainer = trainer_of(model, folder, budgets, ddp_backend="gloo", per_device_eval_batch_size=16)
    trainer.train()
    certificate = budgets.certify(trainer, rows(HELD_OUT[:21]))
    report = {"multipliers": budgets.multipliers, "certificate": certificate.to_dict(), "sampled": sampled}
    (folder / f"{trainer.args.process_index}.json").write_text(json.dumps(report))
