"""The parts that a table and a network have in common."""

from dataclasses import fields
from typing import Any

import numpy as np
import torch

from rpgpd_torch.config import Settings
from rpgpd_torch.constraints import Budgets
from rpgpd_torch.data.collector import Collector, EnvironmentCollector, Player
from rpgpd_torch.data.simulator import Simulator
from rpgpd_torch.envs.pool import Pool
from rpgpd_torch.envs.problem import Problem
from rpgpd_torch.errors import InputError
from rpgpd_torch.parallel.remote_pool import RemotePool
from rpgpd_torch.schedule import Choices
from rpgpd_torch.streams import Stream, stream


def choose_device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device '{name}' is not available: PyTorch sees {torch.cuda.device_count()} CUDA devices. "
            "Use device=cpu or auto."
        )
    return device


def build_collector(problem: Problem, settings: Settings, seed: np.random.SeedSequence) -> Collector:
    device = choose_device(settings.device)
    if problem.make is None:
        return Simulator(problem.require_model().to(device), seed)
    pool = Pool(problem, settings.num_envs)
    player: Player = (
        RemotePool(pool, settings.engine, settings.workers, settings.ray_address) if settings.workers else pool
    )
    return EnvironmentCollector(player, problem.constraints, seed, device)


def choices_of(settings: Settings) -> Choices:
    return Choices(**{each.name: getattr(settings, each.name) for each in fields(Choices)})


def shared_parts(problem: Problem, settings: Settings, device: torch.device) -> dict[str, Any]:
    return {
        "budgets": Budgets.of(problem.constraints, device),
        "collector": build_collector(problem, settings, stream(settings.seed, Stream.TRAINING)),
    }
