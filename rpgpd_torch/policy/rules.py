"""A policy in the form that plays environments."""

import torch
from torch import Tensor

from rpgpd_torch.actor.logit_table import TableRule
from rpgpd_torch.actor.network import Network, NetworkActor
from rpgpd_torch.arrays import on_host
from rpgpd_torch.envs.rules import DeterministicRule, Rule
from rpgpd_torch.features.feature_map import CodeCache, FeatureMap
from rpgpd_torch.policy.policy import Policy, as_played


def table_probs(policy: Policy) -> Tensor:
    """Return the probabilities of a policy that is a table, `[stage, action, state]`."""
    return as_played(policy, policy.network.get_parameter("logits")).softmax(1)


def rule_of(policy: Policy, device: torch.device, *, cached: bool) -> Rule:
    """A network is moved to `device`. If `cached`, its encoder sees each distinct observation once."""
    rule = _sampling_rule(policy, device, cached)
    return DeterministicRule(rule) if policy.actions.is_deterministic else rule


def _sampling_rule(policy: Policy, device: torch.device, cached: bool) -> Rule:
    network = policy.network
    if not isinstance(network, Network):
        return TableRule(on_host(network.get_parameter("logits").softmax(1).mT), policy.spending)
    network.to(device)
    features = FeatureMap(network.encoder, [], frozen=cached)
    return NetworkActor(features, network.head, CodeCache(features, device), policy.actions, policy.spending).rule()
