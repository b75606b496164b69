"""The real EnvPool's `HighwayFast-v0`, with at most 10% crashes. Run as `.venv/bin/python -m scripts.highway`.

It needs `pip install envpool==1.2.5`, which is 740 MB and so in no lock.
"""

import time
from typing import Any

import typer

from rpgpd_torch import RPGPD, Certificate, Constraint, certify
from scripts.records import FOLDER, Record, Results, keep

CRASHES = Constraint("crashed", at_most=0.1, episode_range=(0, 1))
COPIES = 32
SLOWER = 4


def pool(seed: int, copies: int = COPIES, **options: Any) -> Any:
    import envpool

    return envpool.make("HighwayFast-v0", "gymnasium", num_envs=copies, seed=seed, num_threads=1, **options)


def figures(certificate: Certificate) -> Record:
    (found,) = certificate.constraints
    verdict = {"verdict": certificate.verdict, "guaranteed": certificate.guaranteed, "episodes": certificate.episodes}
    return verdict | {"reward": certificate.reward, "crashes": found.mean, "upper": found.upper}


def main(seeds: int = 3, steps: int = 100_000, results: Results = FOLDER / "highway.jsonl") -> None:
    braking = certify(lambda seen: SLOWER, pool(0), [CRASHES], episodes=200, independent_copies=True)
    keep(results, {"policy": "braking"}, figures(braking))
    for seed in range(seeds):
        began = time.process_time()
        agent = RPGPD(pool(seed * COPIES), [CRASHES], seed=seed, independent_copies=True, device="cpu").learn(steps)
        found = figures(agent.certify()) | {"steps": steps, "seconds": time.process_time() - began}
        keep(results, {"policy": "learnt", "seed": seed}, found)


if __name__ == "__main__":
    typer.run(main)
