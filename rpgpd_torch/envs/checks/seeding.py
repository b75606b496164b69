"""What the states of an environment's generators say about its use of the seed."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from rpgpd_torch.envs.checks.replays import GeneratorStates, Pass, Script
from rpgpd_torch.envs.generators import digest


def running_generators(first: Sequence[GeneratorStates], second: Sequence[GeneratorStates]) -> list[str]:
    """Return the generators that are used, and that the same seed does not put in the same state."""
    return sorted(
        {
            path
            for one, other in zip(first, second, strict=True)
            for path in one.touched() | other.touched()
            if one.start.get(path) != other.start.get(path)
        }
    )


def in_any_member(path: str) -> str:
    """Return a path without the number of the vector environment's member that it leads through."""
    return re.sub(r"\.envs\.\d+", ".envs", path)


def first_state(states: Sequence[GeneratorStates], path: str) -> str:
    return next((each.start[path] for each in states if path in each.start), "")


def repeated_noise(states: Sequence[GeneratorStates], running: list[str]) -> list[str]:
    """Return the generators that steps draw from, and that different seeds put in the same state."""
    uses = Counter(state for each in states for state in {each.start[path] for path in each.stepped()})
    return [path for each in states for path in each.stepped() - set(running) if uses[each.start[path]] > 1]


def drawn_once(scripts: Sequence[Script], states: Sequence[GeneratorStates], played: Pass) -> list[str]:
    """Return the generators that every reset leaves in one state, if nothing else is random.

    Beside other randomness, such a generator is no fault: it may lay out a fixed map.
    """
    starts = np.concatenate([each.observations[each.starts] for each in played])
    if any(each.stepped() for each in states) or (starts != starts[0]).any():
        return []
    drawn = []
    for script, each in zip(scripts, states, strict=True):
        unused = {digest(np.random.default_rng(seed)) for seed in script.seeds}
        drawn.append({each.start[path]: path for path in each.touched() if each.start[path] not in unused})
    return list(drawn[0].values()) if all(each.keys() <= drawn[0].keys() for each in drawn) else []
