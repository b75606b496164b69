"""Small problems, and plain reference computations that share no code with the package."""

import gymnasium as gym
import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linprog

from rpgpd_torch import Constraint, FiniteCMDP
from rpgpd_torch.config_file import load_config, open_problem
from rpgpd_torch.envs.problem import Problem

CPU = torch.device("cpu")


def built_in(name, *overrides):
    config = load_config(name, overrides)
    return Problem(*open_problem(config), config)


def random_cmdp(seed, constraints=1, states=4, actions=3, horizon=3, **options):
    """Return a problem with stage-dependent dynamics, and budgets that the uniform policy keeps by 0.05."""
    random = np.random.default_rng(seed)
    rewards, *noises = random.random((1 + constraints, horizon, states, actions))
    # Costs rise with the reward and utilities fall, so the budgets usually bind.
    signals = {f"s{index}": (each + abs(index % 2 - rewards)) / 2 for index, each in enumerate(noises)}
    env = FiniteCMDP(
        random.dirichlet(np.ones(states), (horizon, states, actions)),
        rewards,
        signals,
        initial=random.dirichlet(np.ones(states)),
        **options,
    )
    totals = dense_totals(env, np.full((horizon, states, actions), 1 / actions))[1:]
    return env, [
        Constraint(name, at_least=total - 0.05) if index % 2 else Constraint(name, at_most=total + 0.05)
        for index, (name, total) in enumerate(zip(signals, totals, strict=True))
    ]


def dense_arrays(env):
    """Return transitions `[stage, state, action, next]` and means `[signal, stage, state, action]`."""
    shape = env.horizon, env.states, env.actions
    transitions = np.broadcast_to(env.transitions.numpy(), (*shape, env.states)).copy()
    transitions[..., env.terminal] = 0
    return transitions, np.stack([np.broadcast_to(each, shape) for each in (env.rewards, *env.signals.values())])


def dense_totals(env, policy):
    """Evaluate `[stage, state, action]` by pushing the state distribution forward."""
    transitions, means = dense_arrays(env)
    present, totals = env.initial.numpy(), 0
    for stage in range(env.horizon):
        visits = present[:, None] * policy[stage]
        totals = totals + (means[:, stage] * visits).sum((1, 2))
        present = np.einsum("sa,san->n", visits, transitions[stage])
    return totals


def occupancy_optimum(env, constraints):
    """Solve the occupancy programme as it is written in textbooks; return SciPy's result."""
    transitions, means = dense_arrays(env)
    leave = sparse.kron(sparse.eye(env.states), np.ones((1, env.actions)))
    blocks = [[None] * env.horizon for _ in range(env.horizon)]
    for stage in range(env.horizon):
        blocks[stage][stage] = leave
        if stage:
            blocks[stage][stage - 1] = sparse.csr_array(-transitions[stage - 1].reshape(-1, env.states).T)
    signs = np.array([each.sign for each in constraints])
    return linprog(
        -means[0].ravel(),
        A_ub=-signs[:, None] * means[1:].reshape(len(signs), -1),
        b_ub=-signs * [each.budget for each in constraints],
        A_eq=sparse.block_array(blocks),
        b_eq=np.r_[env.initial.numpy(), np.zeros((env.horizon - 1) * env.states)],
    )


def table_of(policy, states):
    """Read a policy through its public face, as `[stage, state, action]`."""
    return np.stack([policy.probs(range(states), stage).double().numpy() for stage in range(policy.horizon)])


def two_arms(reward=1.0, cost=1.0, horizon=5, **options):
    """Action 1 pays `reward` and costs `cost`; action 0 does neither."""
    return FiniteCMDP([[[1.0], [1.0]]], [[0.0, reward]], {"cost": [[0.0, cost]]}, horizon=horizon, **options)


class Arms(gym.Env):
    """`two_arms` as an environment, with the cost in `info`. It has no time limit and no known model."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, float(action), False, False, {"cost": float(action)}
