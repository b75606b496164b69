"""Make the tables of docs/results.md from the files in docs/results/. Run as `.venv/bin/python -m scripts.tables`.

A table follows a comment such as `<!-- table: speed -->`. It has a row for whatever has been measured.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from math import inf
from statistics import median, quantiles

from scripts.families.decisions import DECISIONS
from scripts.records import FOLDER, Record, read, select

PAGE = FOLDER.with_suffix(".md")
FIRST_TUNING_SEED = 1000

# Each row's budgets, its allowance, and the decimals of its return.
FINITE = {
    "frozen-lake": ("falls ≤ 0.05", "2M steps", 4),
    "frozen-lake-4x4": ("falls ≤ 0.1", "4M steps", 4),
    "cliff": ("edge ≤ 8", "2M steps", 2),
    "paper": ("utility ≥ 2.14", "15,000 episodes", 4),
    "power-control": ("energy ≤ 40, delay ≤ 80", "2M steps", 2),
    "taxi": ("centre ≤ 6", "1M steps", 3),
    "random": ("1 to 3, binding", "100,000 episodes", 0),
}
NEURAL = {"acrobot": "torque ≤ 50", "lander": "engine ≤ 63, crashes ≤ 0.06"}
SINGLE = {
    "cliff-single": ("edge ≤ 8 in 90%", "4M steps", ".2f"),
    "acrobot-single": ("torque ≤ 50 in 95%", "1M steps", ".0f"),
    "hopper-single": ("speeding ≤ 25 in 90%", "300,000 steps", ",.0f"),
}
# OmniSafe's published mean returns after 10M steps: its PPO-Lagrangian's, and the best within the budget.
ROBOTS = {
    "hopper": ("962", "1,716, CUP"),
    "half-cheetah": ("2,946", "2,965, FOCOPS"),
    "swimmer": ("65, over budget", "91, CPPO-PID"),
    "walker": ("2,982", "3,207, TRPO-Lagrangian"),
    "ant": ("3,262", "3,262, PPO-Lagrangian"),
}
BONUSES = {"default": "Covariance", "stable-bonus": "StableBonus", "no-bonus": "None"}
# Medians over 30 seeds, from the table in Tran et al.
TRAN = {("on", 0.02): 0.0027, ("on", 0.0): 0.2234, ("off", 0.02): 0.0068, ("off", 0.0): 0.1790}
# The measure, what it compares, and how to show its record.
SPEEDS = [
    ("start-up", "`rpgpd --help`, as a share of the time to import torch", "{help:.0%}"),
    ("start-up", "`rpgpd train frozen-lake stpes=5`, a mistyped key: the same", "{mistyped:.0%}"),
    ("bare", "Steps a second in training on FrozenLake 8x8, as a share of the bare environment's", "{ratio:.0%}"),
    ("bare-short", "The same, over 500,000 steps instead of 2M", "{ratio:.0%}"),
    ("bare-hopper", "The same, over `hopper`'s first 30 updates", "{ratio:.0%}"),
    ("batched", "Playing 256 copies of CartPole with a batched signal: the same, for a new policy", "{new:.0%}"),
    ("batched", "The same, for a trained policy", "{last:.0%}"),
    ("batched", "The same, in training", "{training:.1%}"),
    ("axes", "Time of an update with 16 continuous axes, against 2", "{ratio:.1f}x"),
    ("counts", "Speed-up of a paper on-policy update over drawing its 32,000 episodes", "{ratio:.0f}x"),
    ("counts", "The same, for each of 30 seeds in a batch", "{batched:.0f}x"),
    ("counts", "Time of an update with ten times the episodes", "{tenfold:.2f}x"),
    ("seeds", "Speed-up of 30 seeds in one batch over one after another", "{ratio:.0f}x"),
    ("horizon", "Time of a table's update at 4 times the horizon: 4 states, from 1,000 stages", "{ratio:.1f}x"),
    ("horizon", "The same: 150 states and 25 actions, from 100 stages, on equal steps", "{many_states:.1f}x"),
    ("horizon", "The same, on equal episodes, which show 4 times the transitions", "{more_data:.0f}x"),
    ("horizon", "The same, from 125 stages, where episodes last about 9 steps", "{unreached:.1f}x"),
    ("table-player", "Speed-up of playing a table in plain Python over lockstep, on one copy", "{ratio:.1f}x"),
    ("table-player", "The same, on 80 copies", "{many:.1f}x"),
    ("data", "Time of an update after ten times the data", "{ratio:.2f}x"),
    ("sweep", "Speed-up of a second worker, on 16 runs of `power-control`", "{ratio:.1f}x"),
    ("collection", "Speed-up of a second worker, on a simulator that takes 1 ms a step", "{ratio:.2f}x"),
]


def markdown(header: str, rows: Iterable[Sequence[object]]) -> str:
    lines = [f"| {header} |", "|---" * (header.count("|") + 1) + "|"]
    lines += [f"| {' | '.join(map(str, cells))} |" for cells in rows]
    return re.sub(r"(?<=[ (])-(?=\d)", "−", "\n".join(lines))


def column(runs: list[Record], name: str) -> list:
    return [each[name] for each in runs]


def median_and_worst(values: list[float], form: str, worst: Callable[[list[float]], float] = min) -> str:
    return f"{median(values):{form}} ({worst(values):{form}})"


def span(values: list[float], form: str) -> str:
    low, high = f"{min(values):{form}}", f"{max(values):{form}}"
    return low if low == high else f"{low} to {high}"


def median_totals(runs: list[Record]) -> str:
    return ", ".join(f"{median(each['totals'][name] for each in runs):.3g}" for name in runs[0]["totals"])


def outcomes(runs: list[Record]) -> list[int]:
    """Return how many runs there are, how many are feasible, and how many are certified."""
    return [len(runs), sum(column(runs, "feasible")), column(runs, "verdict").count("met")]


def reported(records: list[Record], row: str, variant: str = "default") -> list[Record]:
    runs = select(records, row=row, variant=variant)
    return [each for each in runs if each["seed"] < FIRST_TUNING_SEED]


def by_steps(runs: list[Record]) -> dict[str, list[Record]]:
    """Group runs by their allowance."""
    return {f"{steps:,}": select(runs, steps=steps) for steps in sorted(set(column(runs, "steps")))}


def most_spent(runs: list[Record]) -> str:
    """Of a mean training episode, as a multiple of the budget that it strains most."""
    return median_and_worst([max(each["spent"].values()) for each in runs], ".2f", max)


def finite(records: list[Record]) -> str:
    rows = []
    for row, (budgets, allowance, decimals) in FINITE.items():
        runs = reported(records, row)
        returns = [
            f"{runs[0]['optimal_reward']:.{decimals}f}",
            median_and_worst(column(runs, "reward"), f".{decimals}f"),
        ]
        if row == "random":  # Each seed is another problem.
            returns = ["", ""]
        label = f"`{row}` *" if runs[0]["simulate"] else f"`{row}`"
        share = median_and_worst(column(runs, "share"), ".1%")
        rows.append([label, budgets, allowance, *returns, share, *outcomes(runs)])
    return markdown("Row | Budgets | Allowance | Optimum | Return | Of the way | Seeds | Feasible | Certified", rows)


def paper_method(records: list[Record]) -> str:
    rows = []
    for row, (budgets, _, _) in FINITE.items():
        for variant, tau in (("paper", 0.02), ("paper-tau-0", 0)):
            if runs := reported(records, row, variant):
                reward, feasible = median(column(runs, "reward")), sum(column(runs, "feasible"))
                rows.append([f"`{row}`", budgets, tau, f"{reward:.3g}", median_totals(runs), len(runs), feasible])
    return markdown("Row | Budget | τ | Return, median | Total, median | Seeds | Feasible", rows)


def paper_table(records: list[Record]) -> str:
    rows = []
    for (sampling, tau), published in TRAN.items():
        (cell,) = select(records, sampling=sampling, tau=tau, seed=0, updates=15_000)
        first, middle, third = quantiles(cell["fluctuations"], method="inclusive")
        gaps = cell["final_gaps"]
        ours, ratio = f"{middle:.4f} [{first:.4f}, {third:.4f}]", f"{middle / published:.2f}"
        ends = f"{median(max(gap, 0) for gap in gaps):.4f}", f"{sum(gap <= 0 for gap in gaps)} of {len(gaps)}"
        rows.append([f"{sampling}-policy", f"{tau:g}", ours, f"{published:.4f}", ratio, *ends])
    return markdown(
        "Sampling | τ | Median [quartiles] | Tran et al. | Ratio | Final violation, median | Feasible", rows
    )


def neural(records: list[Record]) -> str:
    rows = []
    for row, budgets in NEURAL.items():
        for steps, runs in by_steps(reported(records, row)).items():
            reward = median_and_worst(column(runs, "reward"), ".0f")
            rows.append([f"`{row}`", budgets, steps, reward, median_totals(runs), *outcomes(runs), most_spent(runs)])
    header = "Row | Budgets | Steps | Return | Totals, median | Seeds | Feasible | Certified"
    return markdown(f"{header} | Training spent, in budgets", rows)


def single(records: list[Record]) -> str:
    rows = []
    for row, (budget, allowance, form) in SINGLE.items():
        if not (runs := reported(records, row)):
            continue
        misses = median_and_worst([max(each["totals"].values()) for each in runs], ".1%", max)
        reward = median_and_worst(column(runs, "reward"), form)
        rows.append([f"`{row}`", budget, allowance, reward, misses, *outcomes(runs)])
    return markdown("Row | Budget | Allowance | Return | Episodes over | Seeds | Feasible | Certified", rows)


def new_budget(records: list[Record]) -> str:
    rows = []
    for each in records:
        cold, warm = each["cold"], each["warm"]
        returns = [f"{run['reward']:,.5g}" + ("" if run["feasible"] else ", over budget") for run in (cold, warm)]
        excess = f"{warm['excess'] / cold['excess']:.1%}" if cold["excess"] else ""
        rows.append([f"`{each['problem']}`", each["change"], *returns, f"{each['ahead']:+.1%}", excess])
    return markdown("Problem | Budget | From nothing | From the old run | Ahead, of the way | Excess cost", rows)


def robots(records: list[Record]) -> str:
    rows = []
    for row, published in ROBOTS.items():
        for steps, runs in by_steps(reported(records, row)).items():
            ours = median_and_worst(column(runs, "reward"), ",.0f"), median_totals(runs), *outcomes(runs)[:2]
            rows.append([f"`{row}`", steps, *ours, most_spent(runs), *published])
    header = "Row | Steps | Return | Cost, median | Seeds | Feasible | Training spent, in budgets"
    return markdown(f"{header} | OmniSafe's PPO-Lagrangian | OmniSafe's best", rows)


def equal_time(records: list[Record]) -> str:
    labels, rows = {"ours": "rpgpd-torch", "sac": "FSRL's SAC-Lagrangian"}, []
    for side, label in labels.items():
        for run in select(records, side=side):
            rates = f"{run['cpu_seconds'] / 60:.1f}", f"{run['steps']:,}", f"{run['steps'] / run['cpu_seconds']:,.0f}"
            rows.append([label, run["seed"], *rates, f"{run['reward']:,.0f}", f"{run['cost']:.1f}"])
    return markdown("Learner | Seed | CPU minutes | Steps | Steps a second | Return | Cost", rows)


def bridge(records: list[Record]) -> str:
    rows = [
        [f"`{run['task']}`", f"{run['steps']:,}", f"{run['reward']:.1f}", f"{run['cost']:.1f}", run["verdict"]]
        for run in records
    ]
    return markdown("Task | Steps | Return | Cost | Verdict", rows)


def continuous(records: list[Record]) -> str:
    runs = select(records, family="continuous")
    loss = median_and_worst(column(runs, "against_optimum"), ".2f", max)
    header = "Instances | Feasible | Certified | Loss, as a multiple of the optimum's | Training spent, in budgets"
    return markdown(header, [[*outcomes(runs), loss, most_spent(runs)]])


def sparse_bonuses(records: list[Record]) -> str:
    rows = []
    for variant, bonus in BONUSES.items():
        if runs := select(records, family="sparse", variant=variant):
            rows.append([f"`{variant}`", bonus, *outcomes(runs), median_and_worst(column(runs, "share"), ".1%")])
    return markdown("Variant | Bonus | Instances | Feasible | Certified | Of the way", rows)


def lock(records: list[Record]) -> str:
    rows = []
    for variant, bonus in BONUSES.items():
        if runs := reported(records, "lock", variant):
            found = sum(each["reward"] >= 0.5 for each in runs)
            rows.append([f"`{variant}`", bonus, len(runs), found, column(runs, "verdict").count("met")])
    return markdown("Variant | Bonus | Seeds | Find the reward | Certified", rows)


def families(records: list[Record]) -> str:
    """The `continuous` family has a measure and a table of its own."""
    return _by_family([each for each in records if each["family"] not in ("continuous", *DECISIONS)])


def decisions(records: list[Record]) -> str:
    return _by_family([each for each in records if each["family"] in DECISIONS])


def _by_family(records: list[Record]) -> str:
    groups = {f"`{name}`": select(records, family=name) for name in column(records, "family")}
    rows = []
    for label, runs in (groups | {"All": records}).items():
        share = median_and_worst(column(runs, "share"), ".1%")
        rows.append([label, *outcomes(runs), share, most_spent(runs)])
    return markdown("Family | Instances | Feasible | Certified | Of the way | Training spent, in budgets", rows)


def from_rule(records: list[Record]) -> str:
    groups = {f"`{name}`": select(records, family=name) for name in column(records, "family")}
    rows = []
    for label, runs in (groups | {"All": records} if len(groups) > 1 else groups).items():
        share, played = median_and_worst(column(runs, "share"), ".1%"), median(column(runs, "baselines_share"))
        rows.append([label, *outcomes(runs), sum(column(runs, "within_limit")), share, f"{played:.0%}"])
    return markdown("Family | Instances | Feasible | Certified | Within the limit | Of the way | The rule played", rows)


def from_logs(records: list[Record]) -> str:
    groups = {f"`{name}`": select(records, family=name) for name in dict.fromkeys(column(records, "family"))}
    rows = [
        [name, *outcomes(runs), sum(column(runs, "held")), median_and_worst(column(runs, "share"), ".1%")]
        for name, runs in (groups | {"All": records}).items()
    ]
    return markdown("Family | Instances | Feasible | Certified | Bounds held | Of the way", rows)


def real_logs(records: list[Record]) -> str:
    rows = []
    for name in dict.fromkeys(column(records, "row")):
        runs = select(records, row=name)
        means = (f"{sum(column(runs, key)) / len(runs):.4f}" for key in ("reward", "reference"))
        rows.append([name, *outcomes(runs), *means, span(column(runs, "total"), ".2f")])
    return markdown("Logs | Runs | Feasible | Certified | Return, mean | To compare | Total", rows)


def robot_logs(records: list[Record]) -> str:
    rows = [[run["seed"], run["row"], f"{run['reward']:,.0f}", f"{run['cost']:.1f}"] for run in records]
    return markdown("Seed | Episodes | Return | Cost, of at most 25", rows)


def growth(records: list[Record]) -> str:
    labels = {
        "catalogue": "Updates, on a catalogue",
        "queue": "Updates, on a queue",
        "logs": "Reading and learning logs",
    }
    labels["rows"] = "Reading, learning and certifying rows"
    rows = []
    for run in records:
        ratios = (f"{run[key][1] / run[key][0]:.1f}x" for key in ("seconds", "kilobytes"))
        rows.append([labels[run["row"]], f"{10 * run['size']:,} against {run['size']:,}", *ratios])
    return markdown("What | Actions, or rows | CPU time | Memory", rows)


def gait(records: list[Record]) -> str:
    rows = []
    for run in records:
        figures = f"{run['reward']:,.0f}", f"{run['cost']:.1f}", f"{run['spent']:.2f}", f"{run['worst']:.1f}"
        rows.append([f"A gait that earns {run['gaits_reward']:,.0f}", *figures])
    return markdown("From | Return | Cost | Training spent, in budgets | Worst running mean, of at most 27.5", rows)


def highway(records: list[Record]) -> str:
    rows = []
    for run in records:
        name = f"Learnt in {run['steps']:,} steps, seed {run['seed']}" if "seed" in run else "Always brake"
        crashes = f"{run['crashes']:.1%}", f"{run['upper']:.1%}"
        rows.append([name, f"{run['reward']:.1f}", *crashes, f"{run['episodes']:,}", run["verdict"]])
    return markdown("Policy | Return | Crashes | Upper bound | Episodes | Verdict", rows)


def devices(records: list[Record]) -> str:
    def speeds(run: Record) -> list[str]:
        return [f"{run[each]:,.0f}" if each in run else "–" for each in ("eager", "graphs", "compiled")]

    rows = [[run["device"], *speeds(run), f"{run['compiling']:.0f} s"] for run in records]
    return markdown("Device | Eager | CUDA graphs | Compiled | Compiling", rows)


def wide_bounds(records: list[Record]) -> str:
    rows = []
    for run in sorted(records, key=lambda each: (each["axes"], each["seed"])):
        returns = [f"{run[each]:,.0f}" for each in ("idle", "narrowed", "wide")]
        share = (run["wide"] - run["idle"]) / (run["narrowed"] - run["idle"])
        rows.append([f"`{run['row']}`", run["axes"], run["seed"], *returns, f"{share:.1%}"])
    return markdown("Chain | Axes | Seed | Ordering nothing | With `action_range` | Without | Share of the gain", rows)


def on_rows(records: list[Record]) -> str:
    rows = []
    for name in dict.fromkeys(each["row"] for each in records if "seed" in each):
        runs = select(records, row=name)
        right, wrong = column(runs, "right"), max(max(each["wrong"]) for each in runs)
        counts = sum(column(runs, "feasible")), sum(each["verdict"] == "met" and each["guaranteed"] for each in runs)
        figures = f"{median(right):.3f} ({min(right):.3f})", f"{wrong:.1%}", f"{median(column(runs, 'seconds')):.0f}"
        rows.append([f"`{name}`", len(runs), *counts, *figures])
    return markdown("Problem | Seeds | Feasible | Certified | Answered rightly | Wrong, at most | CPU seconds", rows)


def false_met_on_rows(records: list[Record]) -> str:
    rows = [[each[key] for key in ("row", "trials", "guaranteed", "met")] for each in records if "trials" in each]
    return markdown("Budget | Trials | Guaranteed | Met", rows)


def speed(records: list[Record]) -> str:
    rows = []
    for name, what, form in SPEEDS:
        rows += [[f"`{name}`", what, form.format(**record)] for record in select(records, measure=name)]
    return markdown("Measure | What | Result", rows)


def false_met(records: list[Record]) -> str:
    """The sound rows are added up."""
    records = [each for each in records if not each["row"].startswith(("logs-", "desk-"))]
    sound = select(records, sound=True)
    groups = {f"All {len(sound)} sound ones": sound} | {
        f"`{each['row']}`": [each] for each in select(records, sound=False)
    }
    names = "trials", "guaranteed", "one_sample_a_reset", "truth_outside", "false_met"
    rows = [[label, *(f"{sum(column(runs, name)):,}" for name in names)] for label, runs in groups.items()]
    return markdown(
        "Row | Trials | Guaranteed | A reset is one sample | Truth outside the bounds | Met, guaranteed", rows
    )


def false_met_on_logs(records: list[Record]) -> str:
    names = "trials", "guaranteed", "truth_outside", "false_met"
    rows = [
        [f"`{each['row']}`", "sound" if each["sound"] else "faulty", *(str(each[name]) for name in names)]
        for each in sorted(records, key=lambda each: not each["sound"])
        if each["row"].startswith("logs-")
    ]
    return markdown("Row | Logs | Trials | Guaranteed | Truth outside the bounds | Met, guaranteed", rows)


def false_met_of_rates(records: list[Record]) -> str:
    names = "trials", "guaranteed", "truth_outside", "false_met"
    desk = [each for each in records if each["row"].startswith("desk-")]
    rows = [[f"`{each['row']}`", *(str(each[name]) for name in names)] for each in desk]
    return markdown("Row | Trials | Guaranteed | A truth outside its bounds | Met, guaranteed", rows)


def controllers(records: list[Record]) -> str:
    rows = []
    for each in records:
        sizes = [f"{each[name]:,}" if each[name] else "over 4,000" for name in ("paired", "unpaired")]
        rows.append([each["row"], each["trials"], each["totals_held"], each["all_held"], f"{each['gain']:.3f}", *sizes])
    header = "Row | Trials | Totals held | The gain held too | True gain | Episodes to show it, paired | Unpaired"
    return markdown(header, rows)


def monitor_delay(records: list[Record]) -> str:
    rows = []
    for each in select(records, first_seed=0):
        delays = [inf if delay is None else delay for delay in each["delays"]]
        errors = [abs(error) for error in each.get("dating_errors", ())]
        dating = median_and_worst(errors, ",.0f", max) if errors else "It gives none"
        early, missed = sum(delay <= 0 for delay in delays), delays.count(inf)
        rows.append([each["row"], len(delays), median_and_worst(delays, ",.0f", max), early, missed, dating])
    return markdown("Monitor | Seeds | Delay, in episodes | Early | Missed | Error of the change's date", rows)


def monitor_false_alarms(records: list[Record]) -> str:
    rows = []
    for row in dict.fromkeys(each["row"] for each in select(records, seed=0)):
        runs = [select(records, row=row, seed=0, every=every)[0] for every in (100_000, 100)]
        rows.append([row, *(f"{each['alarms']} of {each['episodes'] // each['every']}" for each in runs)])
    return markdown("Exactly on the budget | Alarms, of those promised at 1 in 100,000 | At 1 in 100", rows)


def logs(records: list[Record]) -> str:
    rows = []
    for each in (each for each in records if "trials" in each):
        sizes = f"{each['episodes']:,}", f"{each['effective']:,.0f}"
        bounds = each["held"], each["false_met"], f"{each['truth']:.3f}", f"{each['width']:.3f}"
        rows.append([each["row"], each["trials"], *sizes, *bounds])
    header = "Logs | Trials | Episodes | Effective | Bounds held | Met, guaranteed | True total | Width of its bounds"
    return markdown(header, rows)


def one_step_rivals(records: list[Record]) -> str:
    rows = []
    for size in sorted({each["rows"] for each in select(records, row="rivals")}):
        runs = select(records, row="rivals", rows=size)
        for side, name in (("ours", "rpgpd-torch"), ("logistic", "Logistic regressions"), ("trees", "Boosted trees")):
            own = column(runs, side)
            certified = sum(each["verdict"] == "met" and each["guaranteed"] for each in own) if side == "ours" else "–"
            figures = median_and_worst(column(own, "gain"), ".2f"), span(column(own, "spend"), ".2f"), certified
            rows.append(
                [f"{size:,}", name, len(own), *figures, median_and_worst(column(own, "cpu_seconds"), ".1f", max)]
            )
    return markdown("Rows | Learner | Instances | Gain | Spend, of the budget | Certified | CPU seconds", rows)


def one_step_coverage(records: list[Record]) -> str:
    rows = (
        [
            *map(each.get, ("outcomes", "trials", "held", "false_met")),
            *(f"{each[key]:.3f}" for key in ("truth", "width", "before")),
        ]
        for each in select(records, row="coverage")
    )
    return markdown(
        "Outcomes | Trials | Bounds held | Upper bound too low | True spend | Width | With one probability", rows
    )


def weeks(records: list[Record]) -> str:
    rows = []
    for each in select(records, row="weeks"):
        spends, returns = (column(each["weeks"], name) for name in ("spend", "return"))
        counts = sum(spend <= 1 for spend in spends), column(each["weeks"], "verdict").count("met")
        rows.append([each["seed"], *counts, span(spends, ".2f"), *(f"{returns[at]:.4f}" for at in (0, 4, 9))])
    return markdown(
        "Seed | Weeks within budget | Certified | Spend, of the budget | Return in week 1 | Week 5 | Week 10", rows
    )


def logs_cost(records: list[Record]) -> str:
    (run,) = select(records, row="ten times the rows")
    rows = [["400,000 rows against 40,000", f"{run['time']:.1f}x", f"{run['memory']:.1f}x"]]
    return markdown("Reading and certifying | CPU time | Memory", rows)


def listed_model(records: list[Record]) -> str:
    rows = [
        (prompts, median_and_worst(column(runs, "share"), ".1%"), median_totals(runs), *outcomes(runs))
        for row, prompts in (("listed", "10,000"), ("listed-1000", "1,000"))
        if (runs := select(records, row=row))
    ]
    return markdown("Held-out prompts | Of the way | a's, letters | Runs | Feasible | Certified", rows)


def language(records: list[Record]) -> str:
    rows = []
    for each in sorted(records, key=lambda each: (each["row"].partition(":"), each["seed"])):
        model, _, rule = each["row"].partition(":")
        if not model.startswith("listed"):
            totals = ", ".join(f"{name} {total:.3g}" for name, total in each["totals"].items())
            overhead = f"{each['overhead']:.2%}" if "overhead" in each else ""
            reward = f"{each['reward']:.3f} ± {each['reward_error']:.3f}"
            rows.append((model, rule_name(rule), each["seed"], reward, totals, each["verdict"], overhead))
    return markdown("Model | Rule | Seed | Reward | Signals | Verdict | Overhead", rows)


def rule_name(rule: str) -> str:
    names = {"": "Budgets", "start": "Untrained", "0": "No budget", "ascent": "Plain dual ascent"}
    return names.get(rule, f"Weight {rule}")


# Each table's data file, and the function that makes it.
TABLES: dict[str, tuple[str, Callable[[list[Record]], str]]] = {
    "finite": ("quality", finite),
    "paper-method": ("quality", paper_method),
    "paper-table": ("paper-table", paper_table),
    "neural": ("quality", neural),
    "sparse-bonuses": ("families-short-variants", sparse_bonuses),
    "lock": ("quality", lock),
    "single": ("quality", single),
    "new-budget": ("new-budget", new_budget),
    "robots": ("quality", robots),
    "sac": ("sac", equal_time),
    "bridge": ("bridge", bridge),
    "continuous": ("families-short", continuous),
    "families": ("families", families),
    "decisions": ("families", decisions),
    "families-short": ("families-short", families),
    "from-rule": ("families-from-rule", from_rule),
    "from-rule-short": ("families-from-rule-short", from_rule),
    "from-logs": ("families-from-logs", from_logs),
    "robot-logs": ("robot-logs", robot_logs),
    "growth": ("growth", growth),
    "real-logs": ("real-logs", real_logs),
    "gait": ("gait", gait),
    "highway": ("highway", highway),
    "wide-bounds": ("wide-bounds", wide_bounds),
    "devices": ("devices", devices),
    "rows": ("rows", on_rows),
    "false-met-on-rows": ("rows", false_met_on_rows),
    "listed-model": ("language", listed_model),
    "language": ("language", language),
    "false-met": ("false-met", false_met),
    "false-met-on-logs": ("false-met", false_met_on_logs),
    "false-met-of-rates": ("false-met", false_met_of_rates),
    "controllers": ("controllers", controllers),
    "logs": ("logs", logs),
    "one-step-rivals": ("one-step", one_step_rivals),
    "one-step-coverage": ("one-step", one_step_coverage),
    "weeks": ("one-step", weeks),
    "logs-cost": ("logs", logs_cost),
    "monitor-delay": ("monitor", monitor_delay),
    "monitor-false-alarms": ("monitor", monitor_false_alarms),
    "speed": ("speed", speed),
}


def with_tables(page: str) -> str:
    """Return `page` with the table under each comment made afresh."""

    def table(found: re.Match[str]) -> str:
        file, make = TABLES[found[1]]
        return f"<!-- table: {found[1]} -->\n{make(read(FOLDER / f'{file}.jsonl'))}\n"

    return re.sub(r"<!-- table: (\S+) -->\n(?:\|.*\n)*", table, page)


if __name__ == "__main__":
    PAGE.write_text(with_tables(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
