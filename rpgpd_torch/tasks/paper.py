"""The linear problem of the paper's experiment (Tran et al.), with horizon 4 and one utility."""

import torch

from rpgpd_torch.finite.cmdp import FiniteCMDP

# For each feature coordinate, the chances of moving to the bad, neutral and good group.
GROUP_CHANCES = [
    [0.90, 0.08, 0.02],
    [0.02, 0.08, 0.90],
    [0.12, 0.80, 0.08],
    [0.08, 0.25, 0.67],
    [0.67, 0.25, 0.08],
    [0.18, 0.20, 0.62],
]
REWARD_WEIGHTS = [0.95, 0.05, 0.80, 0.25, 0.65, 0.10]
UTILITY_WEIGHTS = [0.05, 0.95, 0.25, 0.85, 0.45, 0.90]
ACTION_SHARE, GROUP_SHARE = 0.65, 0.15
HORIZON, CLONES = 4, 3


def problem() -> FiniteCMDP:
    """State 0 is initial; 1-3 are bad, 4-6 neutral and 7-9 good."""
    basis = torch.eye(6, dtype=torch.float64, device="cpu")
    states = [(1 - ACTION_SHARE) / 6 + ACTION_SHARE * basis]
    for group in range(3):
        # The paper counts coordinates from 1, so its 2g + 1 is 2g here.
        marked = ACTION_SHARE * basis.roll(2 * group, dims=1) + GROUP_SHARE * basis[2 * group]
        states += [(1 - ACTION_SHARE - GROUP_SHARE) / 6 + marked] * CLONES
    features = torch.stack(states)
    groups = torch.stack([features @ basis.new_tensor(GROUP_CHANCES).roll(h, dims=1) for h in range(HORIZON)])
    transitions = torch.nn.functional.pad(groups.repeat_interleave(CLONES, dim=-1) / CLONES, (1, 0))
    return FiniteCMDP(
        transitions,
        features @ basis.new_tensor(REWARD_WEIGHTS),
        {"utility": features @ basis.new_tensor(UTILITY_WEIGHTS)},
        features=features,
        bernoulli=True,
    )
