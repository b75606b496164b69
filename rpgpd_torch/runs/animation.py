"""One episode of a saved policy as an animated GIF."""

import io
from pathlib import Path
from typing import Any

import gymnasium as gym
import torch
from PIL import Image

from rpgpd_torch.envs.copies import Copies
from rpgpd_torch.envs.sampler import Pool, Sampler
from rpgpd_torch.errors import InputError
from rpgpd_torch.files import write_atomically
from rpgpd_torch.policy.policy import rule_of
from rpgpd_torch.runs.saved_run import SavedRun
from rpgpd_torch.streams import Stream, stream

LARGEST_SIDE = 480
MOST_FRAMES = 512


class _Filmed(gym.Wrapper):
    """Keeps a frame for one step in `stride`, which doubles whenever there are too many."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        env.unwrapped.render_mode = "rgb_array"
        self.frames: list[Image.Image] = []
        self.steps, self.stride = 0, 1

    def reset(self, **options: Any) -> Any:
        self.frames = []
        return self._film(self.env.reset(**options))

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self.steps += 1
        if len(self.frames) > MOST_FRAMES:
            self.frames, self.stride = self.frames[::2], 2 * self.stride
        return result if self.steps % self.stride else self._film(result)

    def _film(self, result: Any) -> Any:
        try:
            pixels: Any = self.env.render()
        except gym.error.DependencyNotInstalled as error:
            raise InputError(f"the environment cannot draw: {error}") from error
        if not hasattr(pixels, "shape"):
            raise InputError(f"the environment cannot draw: render() returned {type(pixels).__name__}, not an image.")
        self.frames.append(frame := Image.fromarray(pixels).copy())
        frame.thumbnail((LARGEST_SIDE, LARGEST_SIDE))
        return result


def write_animation(run: SavedRun, path: Path) -> None:
    problem = run.source
    env = problem.env.pool.source.take(1)[0] if problem.env else None
    if not isinstance(env, gym.Env) or "rgb_array" not in env.metadata.get("render_modes", ()):
        raise InputError("the environment cannot draw: 'rgb_array' is not among its metadata['render_modes'].")
    mode, filmed = env.unwrapped.render_mode, _Filmed(env)
    pool = Pool(Copies(lambda: filmed, filmed, 1, owned=False), problem.spec)
    sampler = Sampler(pool, problem.lowering.columns, stream(run.config.seed, Stream.EVALUATING, 1))
    sampler.roll_out(rule_of(run.policy, torch.device("cpu"), cached=False), 1, keep=False)
    env.unwrapped.render_mode = mode
    content, (first, *rest) = io.BytesIO(), filmed.frames
    milliseconds = max(1000 * filmed.stride / (env.metadata.get("render_fps") or 10), 20)
    first.save(content, "GIF", save_all=True, append_images=rest, duration=milliseconds, loop=0)
    write_atomically(path, content.getvalue())
