"""The migration of checkpoints of formats 1 to 3.

A table's is read as it is. A network's had another algorithm, of which the policy, the data, the multipliers and the
features are kept. The critic is fitted anew.
"""

from typing import Any

from torch import Tensor

Tree = Any

LAST_OLD_VERSION = 3
# How the paths begin that these formats may lack. Those entries start as in a new run.
ABSENT = (
    *(f"learner.{each}" for each in ("warm_up", "kept_data", "ledger.estimate", "ledger.multipliers", "loop.baseline")),
    *(f"learner.loop.replay.{each}" for each in ("tally.masks_vary", "grading")),
)
# Up to format 4, a network kept no champion, no record of its progress and no zoom.
LATER = tuple(f"learner.loop.{each}" for each in ("champion", "progress", "explored", "zoom"))
# The parts of an old network's algorithm that are restored whole.
WHOLE = "collector", "actor", "spent", "replay"


def has_old_network(version: int, policy: dict[str, Any]) -> bool:
    return version <= LAST_OLD_VERSION and policy["encoder"] is not None


def migrate_checkpoint(header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Give an earlier network's replay, multipliers and critic's features today's names and shapes, in place."""
    loop = _loop_of(header["state"])
    if header["version"] <= 4 and (grading := loop["replay"]["attributes"].get("grading")):
        means = grading["attributes"]["means"]["array"]
        tensors[means] = tensors[means][1:]  # The first was of the misses.
    if not has_old_network(header["version"], header["policy"]):
        return

    def added(name: str, tensor: Tensor) -> Tree:
        tensors[name] = tensor
        return {"tensor": name}

    replay = {name: each for name, each in loop["replay"]["attributes"].items() if name not in ("hazards", "generator")}
    for name in ("low", "high"):  # They had a leading run axis.
        replay[name] = added(name, tensors[replay[name]["tensor"]].flatten().float())
    columns = {name: each for name, each in replay["columns"]["items"] if name != "chances"}
    if columns and "spending" not in columns:  # Format 1.
        columns["spending"] = added("spending", tensors[columns["signals"]["tensor"]][:, :0])
    loop["replay"] = {"attributes": replay | {"columns": {"items": list(columns.items())}}}

    multipliers = tensors[loop["dual"]["attributes"]["multipliers"]["tensor"]][0].float()
    loop["dual"] = {"attributes": {"centre": added("centre", multipliers), "shift": added("shift", 0 * multipliers)}}
    critic = loop["critic"]["weights"]
    critic["items"] = [(name.replace("heads.hidden.", "inputs.", 1), each) for name, each in critic["items"]]


def restorable(
    version: int, policy: dict[str, Any], state: dict[str, Tree], new: dict[str, Tree]
) -> tuple[dict[str, Tree], tuple[str, ...]]:
    """Return what can be restored whole of a `state`, and how the paths begin that it may lack of the `new` one."""
    if not has_old_network(version, policy):
        return state, ABSENT if version <= LAST_OLD_VERSION else LATER if version == 4 else ()
    loop = {"attributes": {name: _loop_of(state)[name] for name in WHOLE}}
    state = state | {"learner": {"attributes": state["learner"]["attributes"] | {"loop": loop}}}
    return state, (*ABSENT, *(f"learner.loop.{name}" for name in _loop_of(new) if name not in WHOLE))


def _loop_of(state: dict[str, Tree]) -> dict[str, Tree]:
    """Return the algorithm's parts, by stored name."""
    return state["learner"]["attributes"]["loop"]["attributes"]
