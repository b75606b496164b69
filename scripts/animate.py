"""Draw the README's animation from a run of `half-cheetah`: `.venv/bin/python -m scripts.animate RUN`.

Without a screen, set `MUJOCO_GL=egl`.
"""

from pathlib import Path

import gymnasium as gym
import typer
from PIL import Image

from rpgpd_torch import load_policy

IMAGE = Path(__file__).parents[1] / "docs" / "images" / "half-cheetah.gif"
FRAMES, MILLISECONDS = 60, 50


def main(run: Path) -> None:
    policy, frames = load_policy(run), []
    with gym.make("HalfCheetah-v4", render_mode="rgb_array", camera_name="track", width=320, height=180) as env:
        observation, _ = env.reset(seed=0)
        for stage in range(FRAMES):
            observation, *_ = env.step(policy.act(observation, stage))
            frames.append(Image.fromarray(env.render()).quantize(16))  # type: ignore[arg-type]
    frames[0].save(IMAGE, save_all=True, append_images=frames[1:], duration=MILLISECONDS, loop=0)


if __name__ == "__main__":
    typer.run(main)
