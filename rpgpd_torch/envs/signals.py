"""Reading the reward and each constraint's signal from one step of an environment."""

import math
from collections.abc import Sequence
from typing import Any

from rpgpd_torch.constraints import Constraint, Step
from rpgpd_torch.errors import InputError, suggest


def as_number(value: Any, name: str | None = None) -> float:
    """Return a finite float from a number, boolean or one-element array.

    Args:
        name: The constraint that the value belongs to; None for the reward.
    """
    try:
        number = value if type(value) is float else _scalar(value)
    except (TypeError, ValueError, RuntimeError):
        fault = f"is {value!r}, not a single number"
    else:
        if math.isfinite(number):
            return number
        fault = f"is {'NaN' if math.isnan(number) else number}. It must be finite"
    subject = "the environment's reward" if name is None else f"constraint '{name}': the signal"
    raise InputError(f"{subject} {fault}.")


def _scalar(value: Any) -> float:
    if isinstance(value, int):
        return float(value)
    if isinstance(value, str | bytes):
        raise TypeError
    return float(value.item() if hasattr(value, "item") else value)


def read_signals(constraints: Sequence[Constraint], step: Step) -> list[float]:
    """Return the step's reward, then one value per constraint."""
    values = [step.reward]
    for constraint in constraints:
        name = constraint.name
        if constraint.signal is not None:
            try:
                value = constraint.signal(step)
            except Exception as error:
                raise InputError(
                    f"constraint '{name}': its signal function raised {type(error).__name__}: {error}"
                ) from error
        elif name in step.info:
            value = step.info[name]
        else:
            keys = sorted(map(str, step.info))
            raise InputError(
                f"constraint '{name}': step() returned no info['{name}'] "
                f"(keys: {', '.join(keys) or 'none'}). Rename it, or give a signal.{suggest(name, keys)}"
            )
        values.append(as_number(value, name))
    return values
