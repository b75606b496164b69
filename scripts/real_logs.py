"""Learn from logs that others have made: a mailing experiment, and a model of hospital records.

Run as `.venv/bin/python -m scripts.real_logs hillstrom FILE`, with Kevin Hillstrom's MineThatData file of 2008, or as
`... sepsis PATIENTS`, which needs the package `icu-sepsis` (Choudhary, Gupta and Thomas, 2024). The second is a
benchmark, and says nothing of how to treat anyone. Seeds from 1000 up are for tuning.
"""

import importlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import typer

from rpgpd_torch import RPGPD, Constraint, read_logs
from rpgpd_torch.constraints import Step
from scripts.records import FOLDER, Results, keep

RESULTS = FOLDER / "real-logs.jsonl"
CUSTOMER = "recency", "history_segment", "history", "mens", "womens", "zip_code", "newbie", "channel"
NO_MAIL, MAILED = "No E-Mail", 0.3
# ICU-Sepsis has this many states of a patient in care, and then those of death and of survival.
IN_CARE, LEVELS, HORIZON = 713, 5, 100
IS_HIGH = (np.indices((LEVELS, LEVELS)) == LEVELS - 1).any(0).ravel()

app = typer.Typer()


def is_mailed(step: Step) -> bool:
    return bool(step.action != NO_MAIL)


@app.command()
def hillstrom(file: Path, seeds: int = 5, first_seed: int = 0, results: Results = RESULTS) -> None:
    """Each seed is another split. The reference mails 30% at random, with either mail, on the same held-out rows."""
    for seed in range(first_seed, first_seed + seeds):
        logs = read_logs(file, observation=CUSTOMER, action="segment", reward="visit", probability=1 / 3, seed=seed)
        mail = Constraint("mail", at_most=MAILED, signal=is_mailed, episode_range=(0, 1))
        certificate = RPGPD(logs, [mail], seed=seed).learn().certify()
        rows, sent = logs.held_out.rows, certificate.constraints[0].mean
        visits = pd.Series(logs.rewards[rows]).groupby(logs.actions["segment"][rows]).mean()
        idle, mails = (1 - MAILED) * visits[NO_MAIL], MAILED * visits.drop(NO_MAIL)
        figures = {"reward": certificate.reward, "reference": idle + mails.mean(), "best_mail": idle + mails.max()}
        figures |= {"total": sent, "feasible": sent <= MAILED, "verdict": certificate.verdict}
        keep(results, {"row": "Hillstrom", "seed": seed}, figures | {"guaranteed": certificate.guaranteed})


@app.command()
def sepsis(patients: int, seeds: int = 3, first_seed: int = 0, results: Results = RESULTS) -> None:
    """The logger and the reference are the model's clinicians. Policies are judged exactly."""
    model = importlib.import_module("icu_sepsis").ICUSepsisEnv()
    states, clinicians = [{"state": each} for each in range(IN_CARE)], model.expert_policy[:IN_CARE]
    names: dict[str, Any] = {name: name for name in ("episode", "action", "reward", "probability", "terminated")}
    for seed in range(first_seed, first_seed + seeds):
        logs = read_logs(_stays(model, patients, seed), observation="state", **names)
        budget = Constraint("high_dose", at_most=1, episode_range=(0, HORIZON))
        agent = RPGPD(logs, [budget], horizon=HORIZON, seed=seed, reward_range=(0, 1)).learn()
        survival, doses = _exact(model, [agent.policy.probs(states, stage).numpy() for stage in range(HORIZON)])
        theirs, certificate = _exact(model, [clinicians] * HORIZON)[0], agent.certify()
        finding, gain = certificate.constraints[0], certificate.improvement
        assert gain is not None
        held = bool(finding.lower <= doses <= finding.upper and gain.lower <= survival - theirs <= gain.upper)
        figures = {"reward": survival, "reference": theirs, "total": doses, "feasible": doses <= 1, "held": held}
        key = {"row": f"Sepsis, {patients:,} patients", "seed": seed}
        keep(results, key, figures | {"verdict": certificate.verdict})


def _stays(model: Any, patients: int, seed: int) -> pd.DataFrame:
    """All patients take each step together. Every state is declared, so the policy knows those that no row has."""
    random, who, steps = np.random.default_rng(seed), np.arange(patients), list[pd.DataFrame]()

    def drawn(chances: np.ndarray) -> np.ndarray:
        sums = chances.cumsum(1)
        return np.asarray((sums < random.random((len(sums), 1)) * sums[:, -1:]).sum(1))

    state = drawn(np.broadcast_to(model.dynamics["d_0"], (patients, len(model.dynamics["d_0"]))))
    while len(who) and len(steps) < HORIZON:
        dose = drawn(model.expert_policy[state])
        after = drawn(model.dynamics["tx_mat"][state, dose])
        done = {"episode": who, "state": state, "action": dose, "probability": model.expert_policy[state, dose]}
        outcome = {"reward": after == IN_CARE + 1, "high_dose": IS_HIGH[dose], "terminated": after >= IN_CARE}
        steps.append(pd.DataFrame(done | outcome))
        who, state = who[after < IN_CARE], after[after < IN_CARE]
    return pd.concat(steps, ignore_index=True).astype({"state": pd.CategoricalDtype(range(IN_CARE))})


def _exact(model: Any, by_stage: list[np.ndarray]) -> tuple[float, float]:
    """Return the survival and the high doses of a policy, by backward induction."""
    moves, later = model.dynamics["tx_mat"][:IN_CARE], np.zeros((IN_CARE, 2))
    signals = np.stack(np.broadcast_arrays(moves[..., IN_CARE + 1], IS_HIGH), axis=2)
    for probs in reversed(by_stage):
        later = np.einsum("sa,sac->sc", probs, signals + moves[..., :IN_CARE] @ later)
    survival, doses = model.dynamics["d_0"][:IN_CARE] @ later
    return float(survival), float(doses)


if __name__ == "__main__":
    torch.set_num_threads(1)
    app()
