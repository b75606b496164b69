"""Signals for Gymnasium's Acrobot and LunarLander."""

from rpgpd_torch.constraints import Step

NO_TORQUE, MAIN_ENGINE = 1, 2


def used_torque(step: Step) -> bool:
    return step.action != NO_TORQUE


def fired_main_engine(step: Step) -> bool:
    return step.action == MAIN_ENGINE


def crashed(step: Step) -> bool:
    """The lander's body hit the ground, or it left the screen. Either ends the episode with a reward of −100."""
    return step.terminated and step.reward <= -100
