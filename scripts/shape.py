"""Measure the package's shape: its lines, the files that a small network run enters, and how deep its optimiser lies.

Run as `.venv/bin/python -m scripts.shape`.
"""

import inspect
import sys
from pathlib import Path
from types import FrameType
from typing import Any

from torch.optim.optimizer import register_optimizer_step_pre_hook

import rpgpd_torch
from rpgpd_torch import RPGPD, Constraint

PACKAGE = Path(rpgpd_torch.__file__).parent


def main() -> None:
    entered, stacks = set[Path](), list[list[inspect.FrameInfo]]()

    def on_call(frame: FrameType, event: str, argument: Any) -> None:
        """The body of a module or a class is only run to import it."""
        if frame.f_code.co_flags & inspect.CO_OPTIMIZED and frame.f_code.co_filename.startswith(str(PACKAGE)):
            entered.add(Path(frame.f_code.co_filename).relative_to(PACKAGE))

    def on_step(*_: Any) -> None:
        stacks.append([each for each in inspect.stack(0) if each.filename.startswith(str(PACKAGE))])

    register_optimizer_step_pre_hook(on_step)
    pushes = Constraint("pushes", at_most=8, signal=lambda step: step.action, episode_range=(0, 20))
    sys.settrace(on_call)
    RPGPD("CartPole-v1", [pushes], horizon=20, device="cpu", replay_ratio=0.1).learn(400).certify(20)
    sys.settrace(None)
    files, deepest = list(PACKAGE.rglob("*.py")), max(stacks, key=len)[::-1]
    print(f"{sum(len(each.read_text('utf-8').splitlines()) for each in files):,} lines in {len(files)} files")
    print(f"{len(entered)} files entered: {' '.join(sorted(map(str, entered)))}")
    print(f"{len(deepest)} calls in {len({each.filename for each in deepest})} files, down to the optimiser's step:")
    print(" > ".join(each.function for each in deepest))


if __name__ == "__main__":
    main()
