"""One small problem behind each interface that we play, sound and with the faults that fool a certificate.

Each step costs 1 with chance `RISK`, whatever the action, and its observation shows whether it did. An episode ends by
chance or at its time limit, so its mean total is known. The classes follow the conventions in the source of Isaac Lab
2.3 and 3, ManiSkill 3.0 and EnvPool 0.8, none of which is installed or run.
"""

import itertools
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
import torch
from gymnasium.spaces import Box, Dict
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

RISK, ENDING, LIMIT = 0.3, 0.15, 6
MEAN = RISK * (1 - (1 - ENDING) ** LIMIT) / ENDING
SEEN, PUSH, UNBOUNDED = Box(0, 1, (1,)), Box(-1, 1, (1,)), Box(-np.inf, np.inf, (1,))


@dataclass
class Physics:
    """The state of all copies.

    Attributes:
        storms: The share of resets that bring one storm for all copies, in which every step costs. The mean stays.
        gusts: Whether one draw decides a step's cost in all copies.
        stagger: What a reset of all copies does to their clocks: nothing, `random`, or `half` way to the limit.
        blow_ups: The share of costly steps whose reward is NaN.
    """

    size: int = 64
    storms: float = 0.0
    gusts: bool = False
    stagger: str = ""
    blow_ups: float = 0.0

    def reset(self, random: Any) -> None:
        self.random, self.seen, self.clock = random, np.ones(self.size, np.float32), np.zeros(self.size, int)
        self.risk = 1.0 if random.random() < self.storms else (RISK - self.storms) / (1 - self.storms)
        if self.stagger:
            self.clock += (LIMIT * random.random(self.size)).astype(int) if self.stagger == "random" else LIMIT // 2

    def restart(self, copies: np.ndarray) -> None:
        self.seen[copies], self.clock[copies] = 1.0, 0

    def step(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the rewards, the costs, and which copies terminate and time out."""
        drawn, ending, luck = self.random.random((3, self.size))
        costs = (np.full(self.size, drawn[0]) if self.gusts else drawn) < self.risk
        self.seen, self.clock = np.where(costs, 0.25, 0.75).astype(np.float32), self.clock + 1
        return np.where(costs & (luck < self.blow_ups), np.nan, 1.0), 1.0 * costs, ending < ENDING, self.clock >= LIMIT

    def look(self) -> np.ndarray:
        return self.seen[:, None].copy()


class Ordinary(gym.Env):
    """It raises where `Physics` blows up."""

    observation_space, action_space = SEEN, PUSH

    def __init__(self, blow_ups: float = 0.0) -> None:
        self.physics = Physics(1, blow_ups=blow_ups)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.physics.reset(self.np_random)
        return self.physics.look()[0], {}

    def step(self, action: Any) -> Any:
        reward, cost, terminated, truncated = (each.item() for each in self.physics.step())
        if np.isnan(reward):
            raise RuntimeError("the solver did not converge")
        return self.physics.look()[0], reward, terminated, truncated, {"cost": cost}


class Batched(VectorEnv):
    """NumPy arrays, in Gymnasium's own conventions.

    Args:
        stated, final: Whether its metadata has the autoreset `mode`, and its `info` the last observations.
        time_out: The flag that the time limit raises.
    """

    single_observation_space, single_action_space = SEEN, PUSH

    def __init__(
        self,
        physics: Physics,
        mode: str = "SameStep",
        stated: bool = True,
        final: bool = True,
        time_out: str = "truncated",
    ) -> None:
        self.physics, self.num_envs, self.mode, self.final, self.time_out = physics, physics.size, mode, final, time_out
        self.metadata = {"autoreset_mode": AutoresetMode(mode)} if stated else {}

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        self.physics.reset(np.random.default_rng(seed))
        self.over = np.zeros(self.num_envs, bool)
        return self.physics.look(), {}

    def step(self, actions: Any) -> Any:
        rewards, costs, terminated, truncated = self.physics.step()
        if self.time_out == "terminated":
            terminated, truncated = terminated | truncated, truncated & False
        if self.mode == "NextStep":
            self.physics.restart(self.over)
            rewards, costs, terminated, truncated = (
                each * ~self.over for each in (rewards, costs, terminated, truncated)
            )
        info, self.over = {"cost": costs}, terminated | truncated
        if self.mode == "SameStep":
            info |= {"final_obs": self.physics.look()} if self.final else {}
            self.physics.restart(self.over)
        return self.physics.look(), rewards, terminated, truncated, info


class _TorchRandom:
    def random(self, shape: Any = ()) -> Any:
        return torch.rand(shape, dtype=torch.float64).numpy()


class IsaacLab(gym.Env):
    """A `DirectRLEnv`: no `VectorEnv`, unbounded tensor actions, groups of observations, and buffers that it reuses.

    Args:
        final: As `compute_final_obs` of version 3. The key then stays in `extras` on later steps.
    """

    is_vector_env, max_episode_length = True, LIMIT
    metadata: dict[str, Any] = {"render_modes": [None]}  # noqa: RUF012

    def __init__(self, physics: Physics, final: bool = False, jitter: float = 0.0) -> None:
        self.physics, self.final, self.jitter, self.scene = physics, final, jitter, SimpleNamespace(size=physics.size)
        self.single_observation_space, self.single_action_space = Dict(policy=UNBOUNDED, critic=UNBOUNDED), UNBOUNDED
        self.observation_space = self.action_space = batch_space(UNBOUNDED, physics.size)
        self.flags = torch.zeros(2, physics.size, dtype=torch.bool)
        self.extras: dict[str, Any] = {"log": {"mean": torch.tensor(0.0)}}
        self._sim_step_counter, self.renders = 0, False

    @property
    def num_envs(self) -> int:
        return self.scene.size

    def reset(self, seed: int | None = None, options: Any = None) -> Any:
        torch.manual_seed(seed)
        self.physics.reset(_TorchRandom())
        return self._observations(), self.extras

    def step(self, action: Any) -> Any:
        action.to("cpu").clamp_(-0.1, 0.1)
        self._sim_step_counter += 4
        self.renders = self._sim_step_counter % 8 == 0
        rewards, costs, *flags = self.physics.step()
        self.flags[:], self.extras["cost"] = torch.as_tensor(np.array(flags)), torch.as_tensor(costs)
        if self.flags.any():
            self.extras.update({"final_obs": self._observations()} if self.final else {})
            self.physics.restart(self.flags.any(0).numpy())
        return self._observations(), torch.as_tensor(rewards).float(), self.flags[0], self.flags[1], self.extras

    def close(self) -> None:
        del self.scene

    def _observations(self) -> Any:
        seen = torch.as_tensor(self.physics.look()) + self.jitter * np.random.default_rng().random()
        return {"policy": seen, "critic": torch.as_tensor(self.physics.clock[:, None]).float()}


class ManiSkill(gym.Env):
    """A `BaseEnv`: batched tensors, no autoreset, and the time limit in a wrapper of its own."""

    metadata: dict[str, Any] = {"autoreset_mode": AutoresetMode.SAME_STEP}  # noqa: RUF012  Its vector wrapper leaves this.

    def __init__(self, physics: Physics) -> None:
        self.physics, self.num_envs = physics, physics.size
        self.single_observation_space, self.single_action_space = UNBOUNDED, PUSH
        self.observation_space, self.action_space = (batch_space(each, physics.size) for each in (UNBOUNDED, PUSH))
        self.reset(seed=2022)

    @property
    def elapsed_steps(self) -> torch.Tensor:
        return torch.as_tensor(self.physics.clock)

    def reset(self, seed: int | None = None, options: Any = None) -> Any:
        if options:
            self.physics.restart(options["env_idx"].numpy())
        else:
            self.physics.reset(np.random.default_rng(seed))
        return torch.as_tensor(self.physics.look()), {
            "elapsed_steps": self.elapsed_steps,
            "cost": torch.zeros(self.num_envs),
        }

    def step(self, action: Any) -> Any:
        rewards, costs, terminated, _ = map(torch.as_tensor, self.physics.step())
        info = {"elapsed_steps": self.elapsed_steps, "cost": costs}
        return torch.as_tensor(self.physics.look()), rewards, terminated, terminated & False, info


class TimeLimitWrapper(gym.Wrapper):
    _max_episode_steps = LIMIT

    def step(self, action: Any) -> Any:
        *others, _, info = self.env.step(action)
        return *others, info["elapsed_steps"] >= self._max_episode_steps, info


class ManiSkillVectorEnv(VectorEnv):
    """When any copy ends, the step's whole `info` moves to `final_info`, and the partial reset's takes its place."""

    metadata: dict[str, Any] = {"autoreset_mode": AutoresetMode.SAME_STEP}  # noqa: RUF012

    def __init__(self, env: Any, auto_reset: bool = True) -> None:
        self._env, self.auto_reset, self.num_envs = env, auto_reset, env.unwrapped.num_envs
        self.single_observation_space, self.single_action_space = UNBOUNDED, PUSH

    @property
    def unwrapped(self) -> Any:
        return self._env.unwrapped

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        return self._env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> Any:
        seen, rewards, terminated, truncated, info = self._env.step(actions)
        if (done := terminated | truncated).any() and self.auto_reset:
            last = {"final_observation": seen.clone(), "final_info": {key: each.clone() for key, each in info.items()}}
            seen, info = self.reset(options={"env_idx": done.nonzero()[:, 0]})
            info |= last | dict.fromkeys(("_final_info", "_final_observation", "_elapsed_steps"), done)
        return seen, rewards, terminated, truncated, info


class OldEnvPool(gym.Env):
    """Version 0.8: the spaces of one copy, a `spec` of its own, no `num_envs`, and a seed only when it is made."""

    observation_space, action_space = SEEN, PUSH
    seeds: ClassVar[Any] = itertools.count()

    def __init__(self, size: int = 64, batch_size: int | None = None) -> None:
        self.config = {"num_envs": size, "batch_size": batch_size or size, "max_episode_steps": LIMIT}
        self.spec: Any = SimpleNamespace(config=SimpleNamespace(**self.config))
        inner = Batched(Physics(size), "NextStep")
        # Its state is in compiled code, where no check can look.
        self.compiled = {"reset": (inner.reset(seed=each) for each in itertools.count(10**6 * next(self.seeds)))}
        self.compiled["step"] = (inner.step(None) for _ in itertools.count())

    def async_reset(self) -> None:
        raise NotImplementedError

    def reset(self, env_id: Any = None) -> Any:  # type: ignore[override]
        return next(self.compiled["reset"])

    def step(self, action: Any) -> Any:
        *others, terminated, truncated, info = next(self.compiled["step"])
        return *others, terminated & ~truncated, truncated, {**info, "players": {"env_id": np.arange(len(action))}}
