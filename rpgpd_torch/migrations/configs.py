"""The migration of configs. Format 3 only adds keys to format 2."""

from typing import Any

# The defaults that a network's run wrote into a config of format 1. They suit a learner that made few, large fits.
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
    """Return a config in today's format. One that a run recorded in format 1 gets today's defaults for its own."""
    version, values = values.get("version"), {key: each for key, each in values.items() if key != "version"}
    if version != 1 or any(values.get(key) is None for key in RECORDED):
        return values
    unset = [key for key, defaults in (RECORDED | RECORDED_AT_TIMES).items() if values.get(key) in defaults]
    rate = values["learning_rate"]
    if "learning_rate" in unset and values.get("feature_learning_rate") in (rate, rate / 30):
        unset.append("feature_learning_rate")
    return values | dict.fromkeys(unset)
