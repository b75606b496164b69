"""Between a config and the logs that it names."""

from collections.abc import Sequence
from typing import Any

from rpgpd_torch.constraints import Constraint
from rpgpd_torch.errors import InputError
from rpgpd_torch.logs.earlier import as_first_read, is_earlier
from rpgpd_torch.logs.logs import Logs
from rpgpd_torch.logs.reading import read_logs
from rpgpd_torch.runs.fingerprint import Fingerprint
from rpgpd_torch.settings.references import UNNAMED
from rpgpd_torch.settings.schema import Config, LogsConfig
from rpgpd_torch.spaces.description import rebuild_space
from rpgpd_torch.training.logged_problem import LoggedProblem


def describe_logs(logs: Logs) -> LogsConfig:
    return LogsConfig.model_validate(logs.arguments | {"source": logs.arguments["source"] or UNNAMED})


def open_logs(config: LogsConfig) -> Logs:
    if config.source == UNNAMED:
        raise InputError("the logs were a table in memory. Read them again, and call RPGPD.resume(run, logs).")
    return read_logs(**config.model_dump())


def same_logs(
    logs: Logs, constraints: Sequence[Constraint], config: Config, before: Fingerprint | None, policy: dict[str, Any]
) -> LoggedProblem:
    """Return a stored run's problem. In other logs, episodes that it was trained on might now be held out.

    Args:
        policy: The description of the run's policy.
    """
    if is_earlier(policy["origin"]):
        logs = as_first_read(logs, rebuild_space(policy["observations"]), rebuild_space(policy["actions"]))
    problem = LoggedProblem(logs, constraints, config, policy["origin"])
    if before is not None and before.logs != problem.digest:
        raise InputError(
            f"the logs have changed since this run began: {logs.table.name} has other rows, signals or held-out "
            "episodes. Restore them, or start a new run. To judge its policy on new logs, use certify."
        )
    return problem
