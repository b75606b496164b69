"""The numbers that a worker does not get from its parent: those in modules and classes that it imports for itself."""

from types import FunctionType

from rpgpd_torch.envs.checks.counters import is_number
from rpgpd_torch.envs.pool import Pool
from rpgpd_torch.envs.reach import ASSIGNMENTS, instructions_of, is_own, reachable, variables_of

OTHER_GLOBALS = (
    "the workers' environment has another value of {} than this process has, since they import its module afresh. "
    "Pass it as an argument, or change it with set_attr"
)


def settings_in_code(pool: Pool) -> dict[tuple[str, str], float]:
    """Return the numbers that the user's code reads and never assigns, by their function or class and their name."""
    roots = [pool.source.make, *(each.signal for each in pool.spec.signals.constraints)]
    code = [
        each for _, each in reachable(roots=roots) if isinstance(each, FunctionType | type) and is_own(each.__module__)
    ]
    instructions = [one for each in code if isinstance(each, FunctionType) for one in instructions_of(each)]
    names = {each.argval for each in instructions if each.opname in ("LOAD_GLOBAL", "LOAD_ATTR")}
    names -= {each.argval for each in instructions if each.opname in ASSIGNMENTS}
    return {
        (f"{owner.__module__}.{owner.__qualname__}", name): float(value)
        for owner in code
        for name, value in (variables_of(owner) if isinstance(owner, FunctionType) else vars(owner).items())
        if name.rpartition(".")[2] in names and is_number(value, int, float)
    }
