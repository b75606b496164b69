"""Run another script with the learner in `rpgpd_torch/network/`, which is not yet the default.

Run as `.venv/bin/python -m scripts.candidate scripts.families rare --first 1000 --results FILE`. Only this process
is changed, so give a script that has workers `--workers 1`.
"""

import runpy
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

from rpgpd_torch.training import allowance, defaults, learner
from rpgpd_torch.training.build_replay_loop import DEFAULTS, build_replay_loop


@contextmanager
def candidate() -> Iterator[None]:
    """Within this, an agent with neural features gets the new learner and its defaults."""
    with (
        patch.object(learner, "build_network_loop", build_replay_loop),
        patch.dict(defaults.NEURAL, {key: value for key, value in DEFAULTS.items() if key != "margin"}),
        patch.multiple(defaults, CONTINUOUS_RATE=DEFAULTS["learning_rate"], NEURAL_MARGIN=DEFAULTS["margin"]),
        patch.object(allowance, "NEURAL_EPISODES", 1),
    ):
        yield


if __name__ == "__main__":
    del sys.argv[0]
    with candidate():
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
