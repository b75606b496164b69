"""Small problems, and plain reference computations that share no code with the package."""

import gymnasium as gym
import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linprog

from rpgpd_torch import RPGPD, Constraint, FiniteCMDP
from rpgpd_torch.config.files import load_config
from rpgpd_torch.config.schema import Settings
from rpgpd_torch.runs.opening import open_problem
from rpgpd_torch.sources.simulator import Simulator

CPU = torch.device("cpu")


def built_in(name, *overrides):
    config = load_config(name, overrides)
    return Simulator(*open_problem(config), config)


def agent_from(name, *overrides, runs=1):
    """Return the agent of a built-in config."""
    config = load_config(name, overrides)
    return RPGPD(*open_problem(config), runs=runs, **config.model_dump(include=set(Settings.model_fields)))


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
    return np.stack([policy.probs(range(states), stage).cpu().double().numpy() for stage in range(policy.horizon)])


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


class Offers(gym.Env):
    """Each step offers a value from 0 to 1. Taking it, action 1, earns it and costs 1.

    Taking the share p of the offers earns at most p − p²/2 a step, by taking the best ones.
    """

    observation_space, action_space = gym.spaces.Box(0, 1, (2,)), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.offer = self.np_random.random(2, np.float32)
        return self.offer, {}

    def step(self, action):
        reward, self.offer = action * self.offer[0], self.np_random.random(2, np.float32)
        return self.offer, reward, False, False, {"cost": action}


class Cues(gym.Env):
    """Shows one of `cues` at random, and pays 1 for the action with the same number."""

    def __init__(self, space, cues):
        self.observation_space, self.cues, self.action_space = space, cues, gym.spaces.Discrete(len(cues))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.shown = int(self.np_random.integers(len(self.cues)))
        return self.cues[self.shown], {}

    def step(self, action):
        return self.cues[self.shown], action == self.shown, True, False, {}


MIXED = gym.spaces.Dict(
    gear=gym.spaces.Discrete(4, start=1), push=gym.spaces.Box(-2, 6, (2,)), flags=gym.spaces.MultiBinary(2)
)


class Targets(gym.Env):
    """Shows a side, 0 or 1, and loses the squared distance of the flattened action from that side's target.

    The cost is the first entry of a `push`, or of the whole action.
    """

    observation_space = gym.spaces.Box(0, 1, (1,))

    def __init__(self, action_space):
        self.action_space = action_space
        action_space.seed(0)
        self.targets = [gym.spaces.flatten(action_space, action_space.sample()).astype(float) for _ in range(2)]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.side = int(self.np_random.integers(2))
        return np.float32([self.side]), {}

    def step(self, action):
        loss = np.square(gym.spaces.flatten(self.action_space, action) - self.targets[self.side]).sum()
        cost = np.ravel(action["push"] if isinstance(action, dict) else action[0])[0]
        return np.float32([self.side]), -loss, False, False, {"cost": float(cost)}


def _image(shape, bright):
    image = np.zeros(shape, np.uint8)
    image[bright] = 255
    return image


IMAGES = [_image((10, 12, 3), slice(5)), _image((10, 12, 3), slice(5, None))]
_box, _floats = gym.spaces.Box(-9, 9, (2,)), [np.float32([1, 5]), np.float32([1, -5])]
# A space and two of its values.
SPACES = {
    "box": (_box, _floats),
    "discrete": (gym.spaces.Discrete(3, start=-1), [-1, 1]),
    "multi_discrete": (gym.spaces.MultiDiscrete([3, 4], start=[1, 0]), [np.array([1, 3]), np.array([3, 3])]),
    "multi_binary": (gym.spaces.MultiBinary(3), [np.int8([0, 1, 1]), np.int8([0, 0, 1])]),
    "tuple": (gym.spaces.Tuple([gym.spaces.Discrete(2), _box]), [(0, _floats[0]), (1, _floats[0])]),
    "image": (gym.spaces.Box(0, 255, (10, 12, 3), np.uint8), IMAGES),
    "dict": (
        gym.spaces.Dict(view=gym.spaces.Box(0, 255, (10, 12, 3), np.uint8), speed=_box),
        [{"view": each, "speed": _floats[0]} for each in IMAGES],
    ),
    "text": (gym.spaces.Text(12), ["go left", "gö right"]),
}


def cue_agent(name, updates=8, **settings):
    """Return a briefly trained agent, and the cues that it should tell apart."""
    space, cues = SPACES[name]
    return RPGPD(lambda: Cues(space, cues), [], horizon=1, **settings).learn(updates=updates), cues


def weights_of(policy):
    return {name: each.tolist() for name, each in policy.state_dict().items()}


class Road(gym.Env):
    """`cost(ice, fast, luck)` is a step's, where `ice` is observed and `luck` is not. Both are uniform."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(2)

    def __init__(self, cost=lambda ice, fast, luck: luck < 0.02 * ice * fast):
        self.cost = cost

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.ice = self.np_random.random()
        return np.float32([self.ice]), {}

    def step(self, fast):
        skid, self.ice = float(self.cost(self.ice, fast, self.np_random.random())), self.np_random.random()
        return np.float32([self.ice]), float(fast), False, False, {"skid": skid}


SKIDS = [Constraint("skid", at_most=0.1)]
