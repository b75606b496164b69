"""Where a problem's episodes are played: in this process, or on workers."""

from rpgpd_torch.envs.pool import Player, Pool
from rpgpd_torch.parallel.remote_pool import RemotePool
from rpgpd_torch.settings.schema import Settings
from rpgpd_torch.training.problem import Problem


def build_player(problem: Problem, settings: Settings, *, in_sequence: bool = False) -> Player:
    pool = Pool(problem.require_source(), problem.spec, in_sequence)
    return RemotePool(pool, settings.engine, settings.workers, settings.ray_address) if settings.workers else pool
