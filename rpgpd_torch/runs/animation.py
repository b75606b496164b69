"""One episode of a saved policy as an animated GIF."""

import io
from contextlib import closing
from pathlib import Path
from typing import Any

import gymnasium as gym
import torch
from PIL import Image

from rpgpd_torch.data.sampler import Sampler
from rpgpd_torch.errors import InputError
from rpgpd_torch.files import write_atomically
from rpgpd_torch.policy.rules import rule_of
from rpgpd_torch.runs.saved_run import SavedRun
from rpgpd_torch.streams import Stream, stream

ANIMATION_FILE, LARGEST_SIDE = "episode.gif", 480


class _Filmed(gym.Wrapper):
    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        env.unwrapped.render_mode = "rgb_array"
        self.frames: list[Image.Image] = []

    def reset(self, **options: Any) -> Any:
        return self._film(self.env.reset(**options))

    def step(self, action: Any) -> Any:
        return self._film(self.env.step(action))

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
    problem = run.problem
    env = problem.make() if problem.make and not problem.vectorised else None
    if env is None or "rgb_array" not in env.metadata.get("render_modes", ()):
        raise InputError("the environment cannot draw: 'rgb_array' is not among its metadata['render_modes'].")
    filmed, pool = _Filmed(env), problem.pool(1)
    pool.make = lambda: filmed
    seed = stream(run.config.seed, Stream.EVALUATING, 1)
    with closing(Sampler(pool, problem.constraints, seed)) as sampler:
        sampler.play(rule_of(run.policy, torch.device("cpu"), cached=False), 1, keep=False)
    content, (first, *rest) = io.BytesIO(), filmed.frames
    milliseconds = max(1000 / (env.metadata.get("render_fps") or 10), 20)
    first.save(content, "GIF", save_all=True, append_images=rest, duration=milliseconds, loop=0)
    write_atomically(path, content.getvalue())
