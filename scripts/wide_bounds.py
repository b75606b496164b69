"""Action bounds far wider than what is of use, on the supply chains of the package gym-invmgmt.

Run as `.venv/bin/python -m scripts.wide_bounds`, after `pip install --no-deps gym-invmgmt==0.2.1`.
"""

from functools import partial
from importlib import import_module

import gymnasium as gym
import numpy as np
import torch
import typer

from rpgpd_torch import RPGPD, certify
from scripts.records import FOLDER, Results, keep

# Each chain's largest order that is of use.
CHAINS = {"Serial": 60, "MultiEchelon": 40}
HORIZON, STEPS, EPISODES = 30, 50_000, 200


def chain(name: str) -> gym.Env:
    import_module("gym_invmgmt")
    return gym.make(f"GymInvMgmt/{name}-v0", disable_env_checker=True)


def main(seeds: int = 2, first_seed: int = 0, results: Results = FOLDER / "wide-bounds.jsonl") -> None:
    torch.set_num_threads(1)
    for seed in range(first_seed, first_seed + seeds):
        for name, useful in CHAINS.items():
            env = partial(chain, name)
            nothing = np.zeros(env().action_space.shape or (), np.float32)
            idle = certify(lambda _, order=nothing: order, env, [], horizon=HORIZON, episodes=EPISODES)
            figures = {"axes": len(nothing), "idle": idle.reward}
            for key, bounds in (("wide", None), ("narrowed", (0, useful))):
                agent = RPGPD(env, [], horizon=HORIZON, seed=seed, action_range=bounds).learn(steps=STEPS)
                figures[key] = agent.certify(EPISODES).reward
            keep(results, {"row": name, "seed": seed}, figures)


if __name__ == "__main__":
    typer.run(main)
