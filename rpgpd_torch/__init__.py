"""Reinforcement learning under budgets: one policy, with evidence that it keeps them."""

from rpgpd_torch.agent import RPGPD
from rpgpd_torch.constraints import Constraint
from rpgpd_torch.envs.finite import FiniteCMDP
from rpgpd_torch.errors import InputError
from rpgpd_torch.evaluation.certificate import Certificate
from rpgpd_torch.runs.policy_file import load_policy

__all__ = ["RPGPD", "Certificate", "Constraint", "FiniteCMDP", "InputError", "load_policy"]
