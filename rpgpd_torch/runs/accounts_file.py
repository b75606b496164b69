"""`accounts.json`: a run's `Accounts`. It is apart from the checkpoint, since a resume does not roll them back."""

import json
from dataclasses import asdict
from pathlib import Path

from rpgpd_torch.errors import require_version
from rpgpd_torch.files import DamagedFileError, write_atomically
from rpgpd_torch.training.accounts import Accounts

ACCOUNTS_FILE, ACCOUNTS_VERSION = "accounts.json", 1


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
