"""Frozen, fine-tuned and from-scratch features on the digits task, judged on images that training never saw.

Run as `.venv/bin/python -m scripts.digits`. Each figure is the policy's exact expectation over a split.
"""

import numpy as np
import torch
import typer

from rpgpd_torch.agent import from_config
from rpgpd_torch.config.files import load_config
from rpgpd_torch.policy.policy import Policy
from rpgpd_torch.tasks.digits import HAND_OFF, Digits
from scripts.records import FOLDER, Results, Resume, keep, read, select

FEATURES = {
    "frozen": ["trained_layers=0", "unfreeze_after=null"],
    "fine-tuned": [],
    "cnn": [f"{key}=null" for key in ("pretrained", "image_size", "trained_layers", "unfreeze_after")],
}


def shares(policy: Policy, split: str) -> dict[str, float]:
    env = Digits(split)
    probs = policy.probs(env.images, 0).cpu().numpy()
    right, handed_off = float(probs[np.arange(len(probs)), env.labels].mean()), float(probs[:, HAND_OFF].mean())
    return {"right": right, "errors": 1 - right - handed_off, "hand_offs": handed_off}


def main(
    seeds: int = 3, first_seed: int = 0, results: Results = FOLDER / "digits.jsonl", resume: Resume = False
) -> None:
    torch.set_num_threads(1)
    for seed in range(first_seed, first_seed + seeds):
        for name, overrides in FEATURES.items():
            if resume and select(read(results), features=name, seed=seed):
                continue
            policy = from_config(load_config("digits", [*overrides, f"seed={seed}"])).learn().policy
            figures = {split: shares(policy, split) for split in ("held_out", "train")}
            keep(results, {"features": name, "seed": seed}, figures)


if __name__ == "__main__":
    typer.run(main)
