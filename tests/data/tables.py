"""Small logs whose best policies are known."""

import numpy as np
import pandas as pd

from rpgpd_torch import RPGPD, Constraint, read_logs

MAILING = {"observation": ["months", "channel"], "action": "offer", "reward": "bought", "probability": 0.5}
CUSTOMERS = [{"months": months, "channel": channel} for months in range(1, 13) for channel in ("phone", "web")]


def is_coupon(step):
    return step.action == "coupon"


SENT = Constraint("sent", at_most=0.25, signal=is_coupon, episode_range=(0, 1))


def lift(months, channel):
    """A coupon helps most on the web after 8 months, who are a sixth of the customers."""
    return 0.1 + 0.5 * (months > 8) * (channel == "web")


def mailing(count=600, seed=0):
    random = np.random.default_rng(seed)
    months, channel = random.integers(1, 13, count), random.choice(["web", "phone"], count)
    sent = random.random(count) < 0.5
    outcomes = {"bought": random.random(count) < 0.1 + sent * lift(months, channel), "stamps": sent}
    return pd.DataFrame({"months": months, "channel": channel, "offer": np.where(sent, "coupon", "nothing")} | outcomes)


def saved(table, path):
    write = {".parquet": table.to_parquet, ".xlsx": table.to_excel}.get(path.suffix, table.to_csv)
    write(path, index=False)
    return path


def briefly(logs=None, constraints=(SENT,), **settings):
    """Return an agent whose actor has moved."""
    logs = read_logs(mailing(), **MAILING) if logs is None else logs
    return RPGPD(logs, constraints, minibatch_size=8, **settings).learn(updates=5)
