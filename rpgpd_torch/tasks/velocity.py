"""Signals for the velocity tasks of Safety-Gymnasium (Ji et al., 2023), version 1, on Gymnasium's v4 robots.

A step costs 1 if the robot is faster than its limit. The limits are theirs.
"""

import math

import gymnasium as gym

from rpgpd_torch.constraints import Step
from rpgpd_torch.errors import quiet, require_extra


def robot(name: str) -> gym.Env:
    """Gymnasium and MuJoCo both warn, for every copy, that these models are old. The tasks are defined on them."""
    mujoco = require_extra("mujoco", "mujoco")
    handler = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(lambda message: None)
    try:
        with quiet("gymnasium"):
            return gym.make(f"{name}-v4", max_episode_steps=-1, disable_env_checker=True)
    finally:
        mujoco.set_mju_user_warning(handler)


def hopper(step: Step) -> bool:
    return step.info["x_velocity"] > 0.7402


def half_cheetah(step: Step) -> bool:
    return step.info["x_velocity"] > 3.2096


def swimmer(step: Step) -> bool:
    return step.info["x_velocity"] > 0.2282


def walker(step: Step) -> bool:
    return step.info["x_velocity"] > 2.3415


def ant(step: Step) -> bool:
    return math.hypot(step.info["x_velocity"], step.info["y_velocity"]) > 2.6222
