"""The batched simulators of Isaac Lab, ManiSkill and EnvPool, where they are not quite vector environments."""

from typing import Any

from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv

from rpgpd_torch.envs.layers import attribute
from rpgpd_torch.errors import InputError
from rpgpd_torch.spaces.leaves import leaves_of


def is_batched(env: Any) -> bool:
    if _is_pool(env) or isinstance(env, VectorEnv):
        return _is_pool(env) or getattr(env, "auto_reset", None) is False
    single, whole = attribute(env, "single_observation_space"), getattr(env, "observation_space", None)
    if not (isinstance(single, spaces.Space) and isinstance(whole, spaces.Space)):
        return False
    # A wrapper may have made an ordinary environment of it.
    return next(leaves_of(whole)).shape in {(attribute(env, "num_envs"), *each.shape) for each in leaves_of(single)}


class FromBatched(VectorEnv):
    """Isaac Lab resets a copy in the step that ends it, EnvPool in the next one, and ManiSkill alone never does."""

    def __init__(self, env: Any) -> None:
        self.env, self.is_pool = env, _is_pool(env)
        if self.is_pool and env.config.get("batch_size", 0) not in (0, env.config["num_envs"]):
            raise InputError("this EnvPool is asynchronous. Make it without a batch_size, so that all copies step.")
        self.num_envs, prefix = (
            (env.config["num_envs"], "") if self.is_pool else (attribute(env, "num_envs"), "single_")
        )
        observed, self.single_action_space = (
            attribute(env, f"{prefix}{each}_space") for each in ("observation", "action")
        )
        # Isaac Lab's other groups, such as `critic`, hold what a deployed policy cannot see.
        has_groups = isinstance(observed, spaces.Dict) and "policy" in observed.spaces
        self.single_observation_space = spaces.Dict(policy=observed["policy"]) if has_groups else observed
        # ManiSkill's metadata claims an autoreset once any of its environments has been wrapped.
        mode = (
            AutoresetMode.DISABLED
            if attribute(env, "elapsed_steps") is not None or isinstance(env, VectorEnv)
            else None
        )
        usual = AutoresetMode.SAME_STEP if attribute(env, "is_vector_env") else None
        stated = (attribute(env, "metadata") or {}).get("autoreset_mode")
        self.metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP if self.is_pool else mode or stated or usual}

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        """EnvPool is seeded when it is made. A copy of ManiSkill can be stepped past its end, so needs no reset."""
        if options:
            return self.latest[0], self.latest[-1]
        return self.env.reset() if self.is_pool else self.env.reset(seed=seed)

    def step(self, actions: Any) -> Any:
        self.latest = self.env.step(actions)
        return self.latest

    def close_extras(self, **options: Any) -> None:
        self.env.close()


def _is_pool(env: Any) -> bool:
    return hasattr(env, "async_reset") and isinstance(getattr(env, "config", None), dict) and "num_envs" in env.config
