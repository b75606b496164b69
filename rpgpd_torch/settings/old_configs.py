"""The migration of configs of format 1. The numbers here are those of the releases that wrote them."""

from typing import Any

# The defaults that a network's run wrote into its config. They suit a learner that made few, large fits.
RECORDED: dict[str, tuple[float, ...]] = {
    "learning_rate": (2e-3, 3e-3, 6e-3),
    "critic_epochs": (5,),
    "actor_epochs": (3,),
    "minibatch_size": (512,),
    "replay_size": (100_000,),
    "replay_ratio": (1, 2),
}
RECORDED_AT_TIMES: dict[str, tuple[float, ...]] = {"margin": (5, 2.25), "foresight": (400,)}


def migrated_config(values: dict[str, Any]) -> dict[str, Any]:
    """Return a config of format 1 in today's. One that a run recorded gets today's defaults in place of its own."""
    values = values | {"version": 2}
    if any(values.get(key) is None for key in RECORDED):
        return values
    unset = [key for key, defaults in (RECORDED | RECORDED_AT_TIMES).items() if values.get(key) in defaults]
    rate = values["learning_rate"]
    if "learning_rate" in unset and values.get("feature_learning_rate") in (rate, rate / 30):
        unset.append("feature_learning_rate")
    return values | dict.fromkeys(unset)
