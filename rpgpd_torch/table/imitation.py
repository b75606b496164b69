"""Beginning at a baseline's level: a table takes each action as often as the data does."""

from torch import Tensor

# The share that is spread evenly over the actions, so that none is ruled out.
EVEN_SHARE = 1e-3
POOLED = 0.1


def imitated(visits: Tensor, stages: int) -> Tensor:
    """Return log-probabilities for that many stages, from `visits`. Both are `[run, stage, action, state]`.

    What a state has shown over all the stages counts as `POOLED` visits at each. One that was never seen is uniform.
    """
    pooled = visits.sum(1, keepdim=True) + 1e-9
    counts = pooled if stages == 1 else visits + POOLED * pooled / pooled.sum(2, keepdim=True)
    return ((1 - EVEN_SHARE) * counts / counts.sum(2, keepdim=True) + EVEN_SHARE / visits.shape[2]).log()
