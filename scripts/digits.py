"""Frozen, fine-tuned and from-scratch features on the digits task, judged on images that training never saw.

Run as `.venv/bin/python scripts/digits.py`. Each figure is the policy's exact expectation over a split.
"""

import numpy as np
import torch
import typer

from rpgpd_torch.policy.policy import Policy
from rpgpd_torch.runs.run import Run
from rpgpd_torch.settings.files import load_config
from rpgpd_torch.tasks.digits import HAND_OFF, Digits

FEATURES = {
    "frozen": ["trained_layers=0", "unfreeze_after=null"],
    "from scratch (CNN)": [f"{key}=null" for key in ("pretrained", "image_size", "trained_layers", "unfreeze_after")],
    "fine-tuned": [],
}


def shares(policy: Policy, split: str) -> list[float]:
    """Return the shares of right answers, errors and hand-offs."""
    env = Digits(split)
    probs = policy.probs(env.images, 0).numpy()
    right, handed_off = probs[np.arange(len(probs)), env.labels].mean(), probs[:, HAND_OFF].mean()
    return [right, 1 - right - handed_off, handed_off]


def main(seeds: int = 3) -> None:
    torch.set_num_threads(1)
    print("| Features | Seed | Held out: right, errors, hand-offs | Training images: the same |\n" + "|---" * 4 + "|")
    for name, overrides in FEATURES.items():
        for seed in range(seeds):
            policy = Run.start(load_config("digits", [*overrides, f"seed={seed}"])).learn().learner.policies[0]
            cells = (", ".join(f"{each:.3f}" for each in shares(policy, split)) for split in ("held_out", "train"))
            print(f"| {name} | {seed} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    typer.run(main)
