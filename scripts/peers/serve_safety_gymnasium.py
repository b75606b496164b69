"""Step Safety-Gymnasium for another Python: a JSON request on each line of the input, and its answer on the output.

A request is `[command, copy, argument]`. This runs in Safety-Gymnasium's own environment, on Python 3.10.
"""

import json
import os
import sys
from types import SimpleNamespace
from typing import Any


def answer(copies: dict[str, Any], command: str, copy: str, argument: Any) -> Any:
    import numpy as np
    import safety_gymnasium

    if command == "make":
        env = copies[copy] = safety_gymnasium.make(argument)
        return env.observation_space.shape, env.action_space.low, env.action_space.high, env.spec.max_episode_steps
    if command == "reset":
        return copies[copy].reset(seed=argument)[0]
    return copies[copy].step(np.array(argument))[:5]


def paint_the_sky_black() -> None:
    """A navigation task loads large pictures of the sky at every reset. Only rendering uses them."""
    from safety_gymnasium import world

    def without_pictures(*arguments: Any, **options: Any) -> Any:
        assets = load(*arguments, **options)
        assets["textures"]["skybox"] = {"@type": "skybox", "@builtin": "flat", "@width": 1, "@height": 6}
        return assets

    load = world.yaml.load
    world.yaml = SimpleNamespace(load=without_pictures, FullLoader=world.yaml.FullLoader)


def main() -> None:
    # The simulator prints too, so the answers get the output to themselves.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    paint_the_sky_black()
    copies: dict[str, Any] = {}
    for line in sys.stdin:
        result = answer(copies, *json.loads(line))
        print(json.dumps(result, default=lambda each: each.tolist()), file=answers, flush=True)


if __name__ == "__main__":
    main()
