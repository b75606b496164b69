"""How often `certify`'s bounds hold the truth, and what pairing saves.

Run as `.venv/bin/python -m scripts.controllers`. Each row is a controller and a baseline on a problem whose model is
known, so that their totals are exact.
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
import typer

from rpgpd_torch import certify
from rpgpd_torch.certification.certificate import Comparison
from rpgpd_torch.config.files import load_config
from rpgpd_torch.config.schema import Settings
from rpgpd_torch.finite import evaluation
from rpgpd_torch.runs.opening import open_problem
from rpgpd_torch.sources.checked_env import TrialEpisodes
from rpgpd_torch.sources.simulator import Simulator
from scripts.records import FOLDER, Record, Results, keep

EPISODES, HORIZON = 60, 30
# The episodes from which the sizes of deciding trials are read, and the risk of each bound there.
POOL, RISK = 4000, 0.0125


class Row(NamedTuple):
    config: tuple[str, ...]
    controller: Callable[[], Any]
    baseline: Callable[[int], int]
    reward_range: tuple[float, float] | None


def admits_below(queue: int, least_channel: int) -> Callable[[int], int]:
    """A transmitter that admits packets to a short queue, and sends at a power of 1.5 on a good channel."""
    return lambda state: 4 * (state // 4 < queue) + 2 * (state // 4 > 0 and state % 4 >= least_channel)


def along_the_cliff(row: int) -> Callable[[int], int]:
    """Climb to that row, walk right, and go down at the end."""
    return lambda state: 2 if state % 12 == 11 else 0 if state // 12 > row else 1


def trained_ppo() -> Any:
    from stable_baselines3 import PPO

    return PPO("MlpPolicy", gym.make("FrozenLake-v1"), seed=0, device="cpu").learn(20_000)


SMALL_LAKE = "frozen-lake", "env.id=FrozenLake-v1"
ROWS = {
    "power-control": Row(("power-control",), lambda: admits_below(3, 1), admits_below(2, 1), (0, HORIZON)),
    "cliff, no range": Row(("cliff",), lambda: along_the_cliff(0), along_the_cliff(1), None),
    "frozen-lake, PPO": Row(SMALL_LAKE, trained_ppo, lambda state: 1, (0, 1)),
}


def exact_totals(problem: Simulator, controller: Any) -> np.ndarray:
    model = problem.require_model()
    act = (
        (lambda state: controller.predict(state, deterministic=True)[0])
        if hasattr(controller, "predict")
        else controller
    )
    probs = torch.eye(model.actions, dtype=torch.float64)[[int(act(state)) for state in range(model.states)]].T
    return evaluation.totals(model, model.by_stage(probs[None])).numpy()


def episodes_to_show(ours: np.ndarray, theirs: np.ndarray, compare: Comparison, jump: float) -> int | None:
    """Return the least size, in steps of a fifth, at which half of the trials would exclude a gain of 0."""
    size = 10
    while size <= len(ours):
        starts = range(0, len(ours) - size + 1, size)[:20]
        gains = [compare(ours[at : at + size], theirs[at : at + size], jump, RISK, 1) for at in starts]
        if np.mean([each.lower > 0 or each.upper < 0 for each in gains]) >= 0.5:
            return size
        size = round(1.2 * size)
    return None


def measure(row: Row, trials: int) -> Record:
    env, constraints = open_problem(load_config(row.config[0], row.config[1:]))
    problem, controller = Simulator(env, constraints, Settings(horizon=HORIZON), stepped=True), row.controller()
    truth, other = exact_totals(problem, controller), exact_totals(problem, row.baseline)
    held = np.zeros(2, int)
    for seed in range(trials):
        options: dict[str, Any] = {"horizon": HORIZON, "episodes": EPISODES, "reward_range": row.reward_range}
        certificate = certify(controller, env, constraints, baseline=row.baseline, seed=seed, **options)
        totals = all(
            each.lower <= true <= each.upper for each, true in zip(certificate.constraints, truth[1:], strict=True)
        )
        gain = certificate.improvement
        assert gain is not None
        held += totals, totals and gain.lower <= truth[0] - other[0] <= gain.upper
    with problem.in_use():
        ours, theirs = (
            TrialEpisodes(
                problem.require_env(),
                problem.controller(each, "", np.random.SeedSequence(0)),
                np.random.SeedSequence(0),
            ).roll_out(POOL)
            for each in (controller, row.baseline)
        )
    compare, jump = Comparison("", row.reward_range), float(ours.highest[0] - ours.lowest[0])
    paired, unpaired = (
        episodes_to_show(ours.totals[:, 0], each, compare, jump)
        for each in (theirs.totals[:, 0], np.roll(theirs.totals[:, 0], 1))
    )
    return {
        "trials": trials,
        "totals_held": int(held[0]),
        "all_held": int(held[1]),
        "gain": float(truth[0] - other[0]),
        "paired": paired,
        "unpaired": unpaired,
    }


def main(trials: Annotated[int, typer.Option(min=1)] = 200, results: Results = FOLDER / "controllers.jsonl") -> None:
    torch.set_num_threads(1)
    for name, row in ROWS.items():
        keep(results, {"row": name}, measure(row, trials))


if __name__ == "__main__":
    typer.run(main)
