"""The constraints that a config names, with their signals imported."""

from rpgpd_torch.config import references
from rpgpd_torch.config.schema import Config
from rpgpd_torch.constraints import Constraint

# The fields of a constraint that may be functions.
SIGNALS = "signal", "per"


def open_constraints(config: Config) -> list[Constraint]:
    constraints = []
    for index, each in enumerate(config.constraints):
        values = each.model_dump()
        for key in SIGNALS:
            values[key] = references.follow(values[key], f"constraints.{index}.{key}", config.import_paths)
        constraints.append(Constraint(**values))
    return constraints
