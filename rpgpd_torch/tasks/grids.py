"""Signals for Gymnasium's grid worlds."""

from rpgpd_torch.constraints import Step

CLIFF_EDGE = range(24, 36)
# Rows and columns of the nine cells in the middle of Taxi's 5x5 map.
TAXI_CENTRE = range(1, 4)


def fell_in_hole(step: Step) -> bool:
    """FrozenLake: the episode ended anywhere but at the goal."""
    return step.terminated and step.reward == 0


def on_cliff_edge(step: Step) -> bool:
    """CliffWalking: the step landed in the row beside the cliff."""
    return step.next_observation in CLIFF_EDGE


def in_town_centre(step: Step) -> bool:
    """Taxi: the step landed in the middle of the map, which all the short routes cross."""
    row, column = divmod(step.next_observation // 20, 5)
    return row in TAXI_CENTRE and column in TAXI_CENTRE
