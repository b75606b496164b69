"""Run another script with the learner in `rpgpd_torch/network/`, which is not yet the default.

Run as `.venv/bin/python -m scripts.candidate scripts.families rare --first 1000 --results FILE`. Tasks that the script
gives to its workers get that learner too.
"""

import runpy
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

from rpgpd_torch.parallel.engines import LocalEngine
from rpgpd_torch.training import allowance, defaults, learner
from rpgpd_torch.training.build_replay_loop import DEFAULTS, build_replay_loop


@contextmanager
def candidate() -> Iterator[None]:
    """Within this, an agent with neural features gets the new learner and its defaults."""
    with (
        patch.object(learner, "build_network_loop", build_replay_loop),
        patch.dict(defaults.NEURAL, {key: value for key, value in DEFAULTS.items() if key != "margin"}),
        patch.multiple(
            defaults, CONTINUOUS_RATE=DEFAULTS["learning_rate"], NEURAL_MARGIN=DEFAULTS["margin"], FORESIGHT=None
        ),
        patch.object(allowance, "NEURAL_EPISODES", 1),
    ):
        yield


def as_candidate(task: Callable[[], Any]) -> Any:
    with candidate():
        return task()


@contextmanager
def candidate_in_workers() -> Iterator[None]:
    run = LocalEngine.run
    with patch.object(
        LocalEngine, "run", lambda self, tasks: run(self, [partial(as_candidate, each) for each in tasks])
    ):
        yield


if __name__ == "__main__":
    del sys.argv[0]
    with candidate(), candidate_in_workers():
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
