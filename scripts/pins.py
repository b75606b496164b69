"""Print the policy's hash and the certificate's figures for short runs of every kind.

Run as `.venv/bin/python -m scripts.pins [NAME ...]` before and after a change, on one machine. If its lines stay,
the figures in the manual still stand.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from rpgpd_torch import RPGPD, Certificate, Constraint, certify, read_logs
from rpgpd_torch.tasks.random_finite import random_problem
from scripts import logs
from scripts.families.problems import draw

FALLS = Constraint("falls", at_most=0.5, signal=lambda step: step.terminated and not step.reward, episode_range=(0, 1))
TURNS = Constraint("turns", at_most=3, probability=0.9, signal=lambda step: step.action == 1)
PUSHES = Constraint("pushes", at_most=8, signal=lambda step: step.action, episode_range=(0, 20))
FAR = Constraint("far", at_most=5, signal=lambda step: abs(step.next_observation[:, 0]) > 0.05, batched=True)
TORQUE = Constraint("torque", at_most=15, signal=lambda step: abs(step.action[0]), episode_range=(0, 40))


def trained(env: Any, constraints: list[Constraint], steps: int, **settings: Any) -> Certificate:
    return RPGPD(env, constraints, seed=3, device="cpu", **settings).learn(steps).certify(60)


def network(env: Any, constraint: Constraint, **settings: Any) -> Certificate:
    return trained(env, [constraint], 1200, horizon=20, **{"replay_ratio": 0.2} | settings)


def family(name: str) -> Certificate:
    instance = draw(name, 1000)
    settings = instance.settings | {"horizon": instance.horizon, "replay_ratio": 0.1}
    return trained(instance.env, instance.constraints, 600, **settings)


def own_features() -> torch.nn.Module:
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(4, 16), torch.nn.Tanh())


def logged(horizon: int, episodes: int, **names: Any) -> Any:
    table = logs.logged(logs.Row(horizon, (0.6, 0.5, 0.4), episodes), 0)
    table["speed"] = np.random.default_rng(0).random(len(table))
    names = logs.NAMES | {"probability": "chance", "terminated": "ended"} | names
    return read_logs(table, **names)


def from_logs(horizon: int, episodes: int, signal: Any = "fault", **names: Any) -> Certificate:
    budget = Constraint("cost", at_most=0.3 * horizon, signal=signal, episode_range=(0, horizon))
    return RPGPD(logged(horizon, episodes, **names), [budget], seed=3, minibatch_size=32).learn(updates=6).certify()


lake = partial(trained, "FrozenLake-v1", horizon=20)
RUNS: dict[str, Callable[[], Certificate]] = {
    "table": lambda: lake([FALLS], 10_000),
    "table-single-episodes": lambda: lake([TURNS], 2000, stationary=True),
    "table-paper": lambda: lake([FALLS], 2000, method="paper", sampling="on_policy", solver="autograd"),
    "table-baseline": lambda: lake([FALLS], 4000, baseline=lambda cell: 3, overspend=0.5),
    "known-model": lambda: trained(*random_problem(0), 5000),
    "network": lambda: network("CartPole-v1", PUSHES),
    "network-paper": lambda: network("CartPole-v1", PUSHES, method="paper"),
    "network-stable-bonus": lambda: network("CartPole-v1", PUSHES, critic="mlp", features=own_features()),
    "network-single-episodes": lambda: network("CartPole-v1", TURNS, foresight=5),
    "network-history": lambda: network("CartPole-v1", PUSHES, history=3),
    "network-gait": lambda: network("Pendulum-v1", TORQUE, foresight=5),
    "network-baseline": lambda: network("Pendulum-v1", TORQUE, baseline=lambda seen: [-0.5 * np.sign(seen[2])]),
    "batched": lambda: network(gym.make_vec("CartPole-v1", 8), FAR),
    "catalogue": partial(family, "catalogue"),
    "shares": partial(family, "shares"),
    "rare-cost": partial(family, "rare"),
    "rule": lambda: certify(lambda cell: 1, "FrozenLake-v1", [FALLS], baseline=lambda cell: 2, episodes=60, seed=3),
    "logs": lambda: from_logs(4, 400),
    "logs-one-step": lambda: from_logs(1, 2000, lambda step: step.action),
    "logs-continuous": lambda: from_logs(410, 24, action="speed", probability=None),
    "logs-rule": lambda: certify(logs.rule, logged(2, 500), [Constraint("fault", at_most=1, episode_range=(0, 2))]),
}


def line_of(certificate: Certificate) -> str:
    gain = certificate.improvement
    figures = [certificate.reward, certificate.estimate or 0, *((gain.lower, gain.upper) if gain else ())]
    figures += [each for found in certificate.constraints for each in (found.mean, found.lower, found.upper)]
    words = str(certificate.policy)[:16], certificate.verdict, certificate.guaranteed, certificate.episodes
    return " ".join([*map(str, words), *(f"{each:.9g}" for each in figures)])


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or RUNS:
        print(name, line_of(RUNS[name]()), flush=True)
