"""The migration of checkpoints of formats 1 to 3.

A table's is read as it is. A network's had another learner, of which the policy, the data, the multipliers and the
features are kept. The critic is fitted anew.
"""

from typing import Any

from torch import Tensor

from rpgpd_torch.runs.state import Tree

# How the paths begin that these formats may lack. Those entries start as in a new run.
ABSENT = (
    *(f"learner.{each}" for each in ("warm_up", "kept_data", "ledger.estimate", "ledger.multipliers", "loop.baseline")),
    *(f"learner.loop.replay.{each}" for each in ("tally.masks_vary", "grading")),
)
# The parts of a network's loop that are read as they are.
KEPT = "collector", "actor", "spent"


def loop_of(state: dict[str, Tree]) -> dict[str, Tree]:
    """Return the loop's parts by stored name."""
    return state["learner"]["attributes"]["loop"]["attributes"]


def with_network_migrated(state: dict[str, Tree], tensors: dict[str, Tensor]) -> dict[str, Tree]:
    """Return a network's state with only the parts that today's loop has too. New `tensors` are added to those."""
    stored = loop_of(state)
    loop = {"attributes": {name: stored[name] for name in KEPT} | {"replay": todays_replay(stored["replay"], tensors)}}
    return state | {"learner": {"attributes": state["learner"]["attributes"] | {"loop": loop}}}


def todays_replay(replay: Tree, tensors: dict[str, Tensor]) -> Tree:
    """The extremes had a leading run axis, and format 1 has no column for the spending."""

    def added(name: str, tensor: Tensor) -> Tree:
        tensors[name] = tensor
        return {"tensor": name}

    kept: dict[str, Any] = {
        name: each for name, each in replay["attributes"].items() if name not in ("hazards", "generator")
    }
    for name in ("low", "high"):
        kept[name] = added(name, tensors[kept[name]["tensor"]].flatten().float())
    columns = {name: each for name, each in kept["columns"]["items"] if name != "chances"}
    if columns and "spending" not in columns:
        columns["spending"] = added("spending", tensors[columns["signals"]["tensor"]][:, :0])
    return {"attributes": kept | {"columns": {"items": list(columns.items())}}}
