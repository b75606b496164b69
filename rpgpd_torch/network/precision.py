"""Noticing bounds that are far wider than the actions which are of use."""

from rpgpd_torch.network.actor import Actor
from rpgpd_torch.network.constants import LAST_DEVIATION, SURVEY
from rpgpd_torch.network.replay import Replay


def drowned_axes(actor: Actor, replay: Replay) -> list[int]:
    """Return the continuous axes whose means vary little more than their noise, and are not at a bound."""
    if not (actor.axes.continuous and len(replay)):
        return []
    _, means = actor.axes.split(actor.anchor.blocks(replay.latest(SURVEY))[:, 0])
    spread, middle = means.std(0, correction=0), means.mean(0)
    return ((spread < 2 * LAST_DEVIATION) & (middle.abs() < 0.9)).nonzero()[:, 0].tolist()
