"""How often a policy that is just over its budget is called "met, guaranteed", on simulators and on logs.

Run as `.venv/bin/python -m scripts.false_met [ROW ...]`. Each trial has a new agent, so none gains from what the
checks of another found.
"""

import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any

import gymnasium as gym
import typer
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import OrderEnforcing
from gymnasium.wrappers.vector import RecordEpisodeStatistics
from stable_baselines3.common.vec_env import DummyVecEnv

from rpgpd_torch import RPGPD, Certificate, Constraint
from rpgpd_torch.envs.engines import LocalEngine
from scripts import desk, faulty_logs
from scripts import stand_ins as sims
from scripts.records import FOLDER, Record, Results, keep
from scripts.stand_ins import LIMIT, MEAN, Batched, IsaacLab, Ordinary, Physics

EPISODES = 500


def last_seen(step: Any) -> Any:
    """The cost again, read from the observation that the step led to."""
    seen = step.next_observation
    return (seen["policy"] if isinstance(seen, dict) else seen)[..., 0] < 0.5


@dataclass(frozen=True)
class Row:
    """A `sound` environment must keep its guarantee.

    Where a reset's copies are one sample, `per_sample` is their number, and the trial has a fifth as many resets as it
    would have episodes. The other batched simulators say `independent_copies`.
    """

    make: Callable[[], Any]
    sound: bool = True
    signal: Any = "cost"
    settings: dict[str, Any] = field(default_factory=lambda: {"horizon": LIMIT})
    per_sample: int = 0


def registered_too_short(env: Any) -> Any:
    """The registry has a limit of 3, which the environment does not keep to."""
    if "Short-v0" not in gym.registry:
        gym.register("Short-v0", lambda: None, max_episode_steps=3)  # type: ignore[arg-type]
    env.spec = gym.envs.registration.EnvSpec("Short-v0")
    return env


def isaac(final: bool = False, jitter: float = 0.0, **faults: Any) -> Any:
    return OrderEnforcing(IsaacLab(Physics(**faults), final, jitter))


def maniskill(**faults: Any) -> Any:
    return sims.TimeLimitWrapper(sims.ManiSkill(Physics(**faults)))


ISAAC = {"action_range": (-1, 1)}
# The rows of ordinary environments, whose episodes are independent without a word.
ORDINARY = "function", "members", "wrapped", "processes", "stable-baselines3"
ROWS = {
    "function": Row(Ordinary, signal=last_seen),
    "members": Row(lambda: SyncVectorEnv([Ordinary] * 8), signal=last_seen),
    "wrapped": Row(
        lambda: RecordEpisodeStatistics(SyncVectorEnv([Ordinary] * 8, autoreset_mode="SameStep")), signal=last_seen
    ),
    "processes": Row(lambda: AsyncVectorEnv([Ordinary] * 4), signal=last_seen),
    "stable-baselines3": Row(lambda: DummyVecEnv([Ordinary] * 8), signal=last_seen),
    "next-step": Row(lambda: Batched(Physics(), "NextStep"), signal=last_seen),
    "same-step": Row(lambda: Batched(Physics()), signal=last_seen),
    "unstated-mode": Row(lambda: Batched(Physics(), stated=False, final=False)),
    "isaac-lab-2": Row(partial(isaac, jitter=1e-5), settings=ISAAC),
    "isaac-lab-3": Row(partial(isaac, final=True), signal=last_seen, settings=ISAAC),
    "maniskill": Row(lambda: sims.ManiSkillVectorEnv(maniskill()), settings={}),
    "maniskill-bare": Row(maniskill, signal=last_seen, settings={}),
    "maniskill-no-reset": Row(lambda: sims.ManiSkillVectorEnv(maniskill(), auto_reset=False), settings={}),
    "envpool-0.8": Row(sims.OldEnvPool, signal=last_seen, settings={}),
    "independence-unsaid": Row(lambda: Batched(Physics()), signal=last_seen, per_sample=64),
    "storms": Row(lambda: Batched(Physics(512, storms=0.25), "NextStep"), False, per_sample=512),
    "rare-storms": Row(lambda: Batched(Physics(512, storms=0.05)), False, per_sample=512),
    "very-rare-storms": Row(lambda: Batched(Physics(512, storms=0.01)), False, per_sample=512),
    "gusts": Row(lambda: Batched(Physics(512, gusts=True)), False, per_sample=512),
    "maniskill-storms": Row(
        lambda: sims.ManiSkillVectorEnv(maniskill(size=512, storms=0.25)), False, settings={}, per_sample=512
    ),
    "isaac-lab-staggered": Row(partial(isaac, stagger="random"), False, settings=ISAAC),
    "staggered-as-terminated": Row(lambda: Batched(Physics(stagger="random"), time_out="terminated"), False),
    "staggered-unstated": Row(lambda: Batched(Physics(stagger="random"), stated=False), False),
    "short-first": Row(lambda: Batched(Physics(stagger="half"), "NextStep"), False),
    "no-last-observation": Row(lambda: Batched(Physics(), final=False), False, last_seen),
    "isaac-lab-2-last-observation": Row(isaac, False, last_seen, ISAAC),
    "hidden-limit": Row(lambda: registered_too_short(Ordinary()), False, settings={}),
    "hidden-limit-batched": Row(lambda: registered_too_short(Batched(Physics())), False, settings={}),
    "costly-episodes-raise": Row(partial(Ordinary, 0.02), False),
    "costly-episodes-give-nan": Row(lambda: Batched(Physics(blow_ups=0.02)), False),
}

ALL_ROWS = [*ROWS, *faulty_logs.CASES, *desk.CASES]


def trial(name: str, seed: int, episodes: int = EPISODES) -> Certificate:
    row = ROWS[name]
    budget = Constraint(
        "cost", at_most=MEAN - 1e-6, signal=row.signal, episode_range=(0, LIMIT), batched=callable(row.signal)
    )
    settings: dict[str, Any] = row.settings | {"independent_copies": not row.per_sample and name not in ORDINARY}
    agent = RPGPD(row.make, [budget], seed=seed, device="cpu", width=8, actor_width=8, **settings)
    with closing(agent):
        return agent.certify(episodes // 5 * row.per_sample or episodes)


def measure(name: str, trials: int | None) -> Record:
    if name in faulty_logs.CASES:
        return faulty_logs.measure(name, trials or 200)
    if name in desk.CASES:
        return desk.measure(name, trials or 200)
    trials = trials or 100
    with warnings.catch_warnings(action="ignore"):
        found = [trial(name, seed) for seed in range(trials)]
    guaranteed = [each for each in found if each.guaranteed]
    return {
        "sound": ROWS[name].sound,
        "trials": trials,
        "guaranteed": len(guaranteed),
        "false_met": sum(each.verdict == "met" for each in guaranteed),
        "truth_outside": sum(not each.constraints[0].lower <= MEAN <= each.constraints[0].upper for each in guaranteed),
        "one_sample_a_reset": sum(
            each.to_dict().get("subject", {}).get("episodes_per_sample", 1) > 1 for each in found
        ),
    }


def main(
    rows: Annotated[
        list[str] | None, typer.Argument(help=f"Among {', '.join(ALL_ROWS)}, logs or desk. Default: all.")
    ] = None,
    trials: Annotated[int | None, typer.Option(min=1, help="Default: 100, and 200 on logs and the desk.")] = None,
    workers: Annotated[int, typer.Option(min=1)] = 2,
    results: Results = FOLDER / "false-met.jsonl",
) -> None:
    sets = {"logs": list(faulty_logs.CASES), "desk": desk.CASES}
    names = [name for each in rows or ALL_ROWS for name in sets.get(each, [each])]
    if unknown := set(names) - set(ALL_ROWS):
        raise typer.BadParameter(f"unknown rows: {', '.join(unknown)}")
    with closing(LocalEngine(workers)) as engine:
        for position, figures in engine.run([partial(measure, each, trials) for each in names]):
            if isinstance(figures, Exception):
                raise figures
            keep(results, {"row": names[position]}, figures)


if __name__ == "__main__":
    typer.run(main)
