"""Where a problem's episodes are played: in this process, or on workers."""

import numpy as np

from rpgpd_torch.data.sampler import Player, Sampler
from rpgpd_torch.parallel.remote_pool import RemotePool
from rpgpd_torch.settings.schema import Settings
from rpgpd_torch.training.problem import Problem


def build_sampler(problem: Problem, settings: Settings, seed: np.random.SeedSequence) -> Sampler:
    pool = problem.pool(settings.num_envs)
    player: Player = (
        RemotePool(pool, settings.engine, settings.workers, settings.ray_address) if settings.workers else pool
    )
    return Sampler(player, problem.constraints, seed)
