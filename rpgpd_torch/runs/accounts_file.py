"""A run's `Accounts`, and its `Bank`'s slack. They are apart from the checkpoint: a resume does not roll them back."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np

from rpgpd_torch.algorithms.bank import Bank
from rpgpd_torch.envs.sampler import Accounts
from rpgpd_torch.errors import InputError, require_version
from rpgpd_torch.files import DamagedFileError, write_atomically

ACCOUNTS_FILE, ACCOUNTS_VERSION = "accounts.json", 1
SLACK_FILE, SLACK_VERSION = "overspend.json", 1
# Of a bank. What it knows of the baseline stays as in the checkpoint, since a resume plays those seeds again.
SLACK = "balance", "lowest", "largest"


def write_accounts(directory: Path, accounts: Accounts) -> None:
    write_atomically(directory / ACCOUNTS_FILE, json.dumps({"version": ACCOUNTS_VERSION, **asdict(accounts)}) + "\n")


def restore_accounts(directory: Path, accounts: Accounts) -> None:
    """A run of format 1 or 2 has none, and so counts from here on."""
    if not (path := directory / ACCOUNTS_FILE).exists():
        return
    try:
        values = json.loads(path.read_bytes())
        version = values.pop("version")
        found = {name: type(each)(values[name]) for name, each in vars(accounts).items() if version == ACCOUNTS_VERSION}
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise DamagedFileError(path, f"{error}. Remove it to count from here on.") from error
    require_version(path, version, ACCOUNTS_VERSION)
    vars(accounts).update(found)


def write_slack(directory: Path, bank: Bank) -> None:
    values = {"version": SLACK_VERSION, "episodes": bank.episodes}
    write_atomically(directory / SLACK_FILE, json.dumps(values | {name: vars(bank)[name].tolist() for name in SLACK}))


def restore_slack(directory: Path, bank: Bank) -> None:
    """Charge the bank with what was played after its state was stored."""
    if not (path := directory / SLACK_FILE).exists():
        return
    try:
        values = json.loads(path.read_bytes())
        require_version(path, values["version"], SLACK_VERSION)
        found = {name: np.array(values[name], float).reshape(bank.balance.shape) for name in SLACK}
        episodes = int(values["episodes"])
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedFileError(path, f"{error}. Remove it to count only what the checkpoint holds.") from error
    if episodes > bank.episodes:
        vars(bank).update(found, episodes=episodes)
