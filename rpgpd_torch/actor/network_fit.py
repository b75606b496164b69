"""ActorFit and the anchor, for a neural actor."""

import copy
import math

import torch
from torch import Tensor, nn

from rpgpd_torch.actor.network import NetworkActor
from rpgpd_torch.actor.step import ActorStep, limit_depth
from rpgpd_torch.data.options import Noise, by_row, laid_out
from rpgpd_torch.data.step_batch import StepBatch
from rpgpd_torch.solvers.minibatch import MinibatchSolver

# The least log-probabilities of the anchor and of the actor.
FLOOR, DEEPEST = -7.0, -12.0
# Under this deviation, a Gaussian takes smaller steps, and its fit slows in proportion.
FULL_PACE = 0.4


class NetworkFit:
    """Least squares on action differences. The batch of steps is the coreset, so it cannot go stale.

    The target is the policy from before the critic's fit, plus the increments. So if the features moved in
    that fit, this one also takes back what that did to the policy.

    Args:
        owns_features: Whether this fit trains the feature map. A shared one is trained by the critic.
    """

    kappa = None

    def __init__(self, actor: NetworkActor, solver: MinibatchSolver, *, owns_features: bool) -> None:
        self.actor, self.solver, self.owns_features = actor, solver, owns_features

    def step(self, increments: Tensor, data: StepBatch, learning: float, noise: Noise) -> ActorStep:
        features, head, steps = self.actor.features, self.actor.head, data.steps
        data.options.aim(by_row(increments), noise)
        known = data.features(features)
        head.hidden.observe(known[: data.fresh])
        trains = self.owns_features and not features.frozen

        def objective(rows: Tensor) -> Tensor:
            inputs = features(steps.codes[rows]) if trains else known[rows]
            return data.options.error(head(inputs, steps.stages[rows], steps.spending[rows]), rows)

        # Adam jitters as much in a small step as in a large one, which would void the landing's evidence. So it slows,
        # unless it has to take back what the critic did to the features.
        pace = self._pace(data, learning) if self.owns_features or features.frozen else 1.0
        self.solver.minimise(objective, len(steps), data.effort, pace)
        if trains:
            features.version += 1
        outputs = self.actor.outputs(steps, data.features)
        error = data.options.error(outputs, slice(None)).sqrt()
        return ActorStep(laid_out(data.options.log_probs_of(outputs)), error.double()[None])

    def _pace(self, data: StepBatch, learning: float) -> Tensor | float:
        if (gaussians := data.options.gaussians) is None:
            return math.sqrt(learning)
        return math.sqrt(learning) * (gaussians.typical_deviation / FULL_PACE).clamp(max=1)


class NetworkAnchor:
    """A copy of the actor whose weights follow it at `rate`. See `TableAnchor` for the floor and `entropy`."""

    def __init__(self, actor: NetworkActor, rate: float, *, entropy: bool, owns_features: bool) -> None:
        self.actor, self.rate, self.entropy = actor, rate, entropy
        features = actor.features.fork() if owns_features else actor.features
        self.copy = NetworkActor(features, copy.deepcopy(actor.head), actor.cache, actor.actions, actor.spending)
        self.followers: list[tuple[nn.Module, nn.Module]] = [(self.copy.head, actor.head)]
        if owns_features:
            self.followers.append((self.copy.features, actor.features))

    def log_probs(self, data: StepBatch) -> Tensor:
        if self.entropy and not self.rate:
            return laid_out(torch.zeros_like(data.options.probs))
        self.copy.features.frozen = self.actor.features.frozen
        return self.copy.log_probs(data).clamp(min=FLOOR)

    def limit(self, log_probs: Tensor, increments: Tensor) -> Tensor:
        return limit_depth(log_probs, increments, DEEPEST) if self.rate else increments

    @torch.no_grad()
    def follow(self, log_probs: Tensor) -> None:
        for slow, fast in self.followers:
            for behind, ahead in zip(slow.parameters(), fast.parameters(), strict=True):
                if behind is not ahead:
                    behind.lerp_(ahead, self.rate)
            for stale, current in zip(slow.buffers(), fast.buffers(), strict=True):
                stale.copy_(current)
