"""Random finite problems whose budgets all bind."""

import numpy as np
import torch

from rpgpd_torch.constraints import Budgets, Constraint
from rpgpd_torch.finite import evaluation, programme
from rpgpd_torch.finite.cmdp import FiniteCMDP


def random_problem(seed: int) -> tuple[FiniteCMDP, list[Constraint]]:
    """Draw 6-20 states, 2-5 actions, a horizon of 5-20 and 1-3 constraints on either side.

    Each pair leads to three states, and signals are 0/1 draws. Each budget lies 40% of the way from the
    uniform policy's total to the unconstrained optimum's. Draws are repeated until every budget has a
    positive multiplier, so the uniform policy is feasible and the best unconstrained one is not.
    """
    random = np.random.default_rng(seed)
    names = [f"signal_{index}" for index in range(random.integers(1, 4))]
    while True:
        states, actions, horizon = random.integers((6, 2, 5), (21, 6, 21)).tolist()
        transitions = np.zeros((states, actions, states))
        transitions[..., :3] = random.dirichlet(np.ones(3), (states, actions))
        rewards = random.random((states, actions))
        # A cost rises with the reward and a utility falls, so that constraints stand in its way.
        costs = 0.4 * rewards + 0.6 * random.random((len(names), states, actions))
        at_most = random.random(len(names)) < 0.5
        signals = dict(zip(names, np.where(at_most[:, None, None], costs, 1 - costs), strict=True))
        env = FiniteCMDP(random.permuted(transitions, axis=-1), rewards, signals, horizon=horizon, bernoulli=True)
        model = env.model([Constraint(name, at_most=0) for name in names])
        greedy, _ = evaluation.best_response(model, model.mean_signals()[:, 0])
        uniform, greediest = evaluation.totals(model, torch.stack([evaluation.uniform_policy(model), greedy]))[:, 1:]
        bounds = uniform.lerp(greediest, 0.4).tolist()
        constraints = [
            Constraint(
                name,
                at_most=bound if cost else None,
                at_least=None if cost else bound,
                episode_range=(0, horizon),
            )
            for name, bound, cost in zip(names, bounds, at_most, strict=True)
        ]
        budgets = Budgets.of(constraints)
        optimum = programme.solve(model, budgets)
        if optimum and (budgets.gaps(uniform) < 0).all() and (optimum.multipliers > 1e-3).all():
            return env, constraints
