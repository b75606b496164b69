"""A command's result, and its text for a person."""

from collections.abc import Sequence
from typing import Any, NamedTuple

# Exit statuses.
FAILED = 1
BAD_INPUT = 2
NOT_MET = 3


class Result(NamedTuple):
    """A command's result as JSON `values` and as `lines` of text, of which empty ones are left out."""

    values: dict[str, Any]
    lines: Sequence[object]
    status: int = 0


def exact_text(exact: dict[str, Any]) -> str:
    lines = ["Exact, from the known model:", f"return {exact['reward']:.6f}"]
    if exact["optimal_reward"] is not None:
        lines[1] += f" (optimum {exact['optimal_reward']:.6f}, gap {exact['reward_gap']:.6f})"
    lines += [f"{_label(name, exact)} {total:.6f}" for name, total in exact["totals"].items()]
    lines.append("within every budget" if exact["feasible"] else "not within every budget")
    return "\n  ".join(lines)


def training_text(summary: dict[str, Any]) -> str:
    if logs := summary.get("logs"):
        return (
            f"Learnt from {logs['name']} in {summary['seconds']:.0f} s: {logs['fitted']:,} episodes were fitted, "
            f"{logs['validation']:,} checked the fits and {logs['held_out']:,} were held out."
        )
    if rows := summary.get("rows"):
        return (
            f"Learnt from {rows['training']:,} rows of {rows['name']} in {summary['seconds']:.0f} s, and held out "
            f"{rows['held_out']:,}. The features are {summary['features']}."
        )
    parts = [
        f"Trained for {summary['steps']:,} steps ({summary['episodes']:,} episodes, {summary['updates']:,} updates) "
        f"in {summary['seconds']:.0f} s."
    ]
    if summary.get("features"):
        parts.append(f"The features are {summary['features']}.")
    if summary["check_steps"]:
        spent = "".join(f", and spent {total:,.6g} of {name}" for name, total in summary["check_totals"].items())
        parts.append(f"The checks took {summary['check_steps']:,} more{spent}.")
    if summary["skipped_episodes"]:
        parts.append(f"{summary['skipped_episodes']:,} episodes failed and were skipped.")
    if summary["kappa"] is not None:
        parts.append(f"Coreset kappa_G: {summary['kappa']:.3g}.")
    if "baseline_episodes" in summary:
        parts.append(f"The baseline played {summary['baseline_episodes']:,} of the episodes.")
    for name, each in summary.get("overspend", {}).items():
        if (worst := each["worst"]) is not None:
            parts.append(f"The running mean of {name} was {worst:.5g} at worst, and its limit is {each['limit']:.5g}.")
    if "start_from" in summary:
        parts.append(f"Started from {summary['start_from']}, {'with' if summary['kept_data'] else 'without'} its data.")
    return " ".join(parts)


def solution_text(solution: dict[str, Any]) -> str:
    lines = [f"{name}: {reason}" for name, reason in solution["out_of_reach"].items()]
    if solution["optimum"]:
        lines.append(f"Optimum: {_figures(solution['optimum'])}")
    if solution["saddle"]:
        lines.append(f"Regularised saddle, tau {solution['saddle']['tau']:g}: {_figures(solution['saddle'])}")
    lines.append(f"Uniform policy: {_figures(solution['uniform'])}")
    lines.append(f"Best return without budgets: {solution['unconstrained_reward']:.6f}")
    for name, limit in solution["limits"].items():
        lines.append(f"Best {_label(name, solution['uniform'])} on its own: {limit:.6f}")
    if solution["slater_margin"] is not None:
        lines.append(f"Slater margin: {solution['slater_margin']:.6f}")
    if solution["multiplier_cap"] is not None:
        lines.append(f"The paper's multiplier cap: {solution['multiplier_cap']:.4f}")
    return "\n".join(lines)


def _figures(policy: dict[str, Any]) -> str:
    parts = [f"return {policy['reward']:.6f}"]
    for name, total in policy["totals"].items():
        multiplier = f" (multiplier {policy['multipliers'][name]:.6f})" if "multipliers" in policy else ""
        parts.append(f"{_label(name, policy)} {total:.6f}{multiplier}")
    return ", ".join(parts)


def _label(name: str, figures: dict[str, Any]) -> str:
    return f"chance of {name} beyond its bound" if name in figures.get("misses", ()) else name


def check_text(found: dict[str, Any]) -> str:
    actions = f"{found['actions']:,} actions" if found["actions"] else f"actions in {found['action_space']}"
    lines = [
        f"No faults found. Horizon {found['horizon']}, {actions}, {found['observations']}.",
        *(f"Note: {each}." for each in found["notes"]),
        f"{'The logger' if 'logs' in found else 'A random policy'}, over {found['episodes']} episodes:",
        f"  return {found['reward']:.5g}",
    ]
    for each in found["constraints"]:
        form = "at a rate of {mean:.5g}" if each["is_rate"] else "{mean:.5g} (from {lowest:.5g} to {highest:.5g})"
        seen = "had nothing to count in these" if each["mean"] is None else form.format(**each)
        lines.append(f"  {each['name']} {seen}; the budget is {each['side'].replace('_', ' ')} {each['budget']:g}")
        if each["probability"] and each["mean"] is not None:
            lines[-1] += f" in {100 * each['probability']:g}% of episodes; {each['share_over_budget']:.0%} were beyond"
        if each["out_of_reach"]:
            lines.append(f"    {each['out_of_reach']}")
    return "\n".join(lines)


def sweep_text(results: dict[str, Any]) -> str:
    lines = ["Medians [quartiles] over the seeds:"]
    for row in results["table"]:
        settings = [f"{key}={row[key]}" for key in results["runs"][0]["settings"]]
        parts = [f"{row['met']} of {row['runs']} met"]
        if unsure := row["runs"] - row["failed"] - row["guaranteed"]:
            parts.append(f"{unsure} without a guarantee")
        if row["failed"]:
            parts.append(f"{row['failed']} failed")
        for name in (key.removesuffix(".median") for key in row if key.endswith(".median")):
            first, median, third = (row[f"{name}.{each}"] for each in ("q1", "median", "q3"))
            parts.append(f"{name.removeprefix('total.')} {median:.5g} [{first:.5g}, {third:.5g}]")
        lines.append(f"  {' '.join(settings) or 'all'}: {', '.join(parts)}")
    return "\n".join(lines)
