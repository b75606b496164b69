"""The checkpoint's format: what is stored of each part, and under which name.

A key is a stored name, and never changes without a new format version and a migration. Its value is the attribute
that holds it today, so renaming an attribute changes that value and nothing on disk.
"""

from rpgpd_torch.algorithms.allowance import Spent
from rpgpd_torch.algorithms.bank import Bank
from rpgpd_torch.algorithms.metrics import TrainingCosts
from rpgpd_torch.algorithms.neural.algorithm import NetworkLoop
from rpgpd_torch.algorithms.neural.intake import Intake
from rpgpd_torch.algorithms.neural.multipliers import Hazard, Multipliers, Totals
from rpgpd_torch.algorithms.neural.replay import Grading
from rpgpd_torch.algorithms.neural.schedule import Caution
from rpgpd_torch.algorithms.offline.algorithm import LogsLoop
from rpgpd_torch.algorithms.offline.intake import LogsIntake
from rpgpd_torch.algorithms.rollouts import Baseline, EnvironmentCollector
from rpgpd_torch.algorithms.tabular.actor import LinearFit, LinearSoftmax, TableAnchor
from rpgpd_torch.algorithms.tabular.algorithm import TableLoop
from rpgpd_torch.algorithms.tabular.counts import TransitionCounter
from rpgpd_torch.algorithms.tabular.multipliers import Dual, RunningTotals
from rpgpd_torch.algorithms.tabular.replay import CountReplay
from rpgpd_torch.algorithms.tabular.sampling import ModelCollector
from rpgpd_torch.algorithms.tabular.schedule import PaperSchedule, TableSchedule
from rpgpd_torch.models.feature_map import CodeCache, FeatureMap
from rpgpd_torch.runs.curves import Curves
from rpgpd_torch.runs.run import Run

# The state that training changes, besides the weights and buffers of modules.
STATE: dict[type, dict[str, str]] = {
    Run: {
        "loop": "algorithm",
        "ledger": "costs",
        "begun": "spent_before",
        "seconds": "seconds",
        "trials": "trials",
        "kept_data": "kept_data",
        "warm_up": "problem.warm_up",
    },
    TableLoop: {
        "collector": "collector",
        "replay": "replay",
        "actor": "actor",
        "anchor": "anchor",
        "actor_fit": "actor_fit",
        "critic": "critic",
        "dual": "dual",
        "judge": "totals",
        "schedule": "schedule",
        "baseline": "baseline",
        "spent": "spent",
    },
    NetworkLoop: {
        "collector": "collector",
        "replay": "replay",
        "actor": "actor",
        "shifted": "learner.actor",
        "actor_descent": "learner.actor_descent",
        "critic": "learner.critic",
        "critic_descent": "learner.critic_descent",
        "hazards": "learner.hazards",
        "dual": "dual",
        "judge": "learner.totals",
        "generator": "learner.generator",
        "is_behind": "learner.is_behind",
        "errors": "errors",
        "lengths": "lengths",
        "owed": "owed",
        "baseline": "baseline",
        "caution": "learner.caution",
        "spent": "spent",
    },
    LogsLoop: {
        "replay": "replay",
        "actor": "actor",
        "shifted": "learner.actor",
        "actor_descent": "learner.actor_descent",
        "critic": "learner.critic",
        "critic_descent": "learner.critic_descent",
        "hazards": "learner.hazards",
        "dual": "dual",
        "generator": "learner.generator",
        "slowing": "learner.slowing",
        "fitted_margins": "fitted_margins",
        "spent": "spent",
    },
    LogsIntake: {"cache": "coder.cache", "text_lengths": "coder.lengths"},
    Baseline: {"resets": "sampler.resets", "choices": "sampler.choices", "bank": "bank", "episodes": "episodes"},
    Bank: {
        "balance": "balance",
        "lowest": "lowest",
        "largest": "largest",
        "episodes": "episodes",
        "samples": "samples",
        "sums": "sums",
        "squares": "squares",
        "worst": "worst",
    },
    Intake: {
        "columns": "replay.columns",
        "low": "low",
        "high": "high",
        "seen": "coder.steps_seen",
        "masked": "masked",
        "grading": "grading",
        "cache": "coder.cache",
        "text_lengths": "coder.lengths",
    },
    Caution: {
        "imitated": "imitated",
        "level": "level",
        "spread": "spread",
        "held_sum": "held_sum",
        "held_episodes": "held_episodes",
        "trust": "trust",
        "calm": "calm",
    },
    Hazard: {"descent": "descent", "is_rare": "is_rare"},
    Multipliers: {"centre": "centre", "shift": "shift", "cap": "cap"},
    Totals: {
        "mean": "mean",
        "gain": "gain",
        "covariance": "covariance",
        "low": "low",
        "high": "high",
        "batches": "batches",
    },
    Spent: {"steps": "steps", "episodes": "episodes", "updates": "updates", "latest_length": "latest_length"},
    EnvironmentCollector: {"resets": "sampler.resets", "choices": "sampler.choices"},
    ModelCollector: {"generator": "simulator.generator"},
    CountReplay: {"tally": "counter", "labels": "labels", "tested_at": "tested_at"},
    TransitionCounter: {
        "sums": "sums",
        "squares": "squares",
        "visits": "visits",
        "counts": "counts",
        "lowest": "lowest",
        "highest": "highest",
        "keys": "keys",
        "allowed": "allowed",
        "masks_vary": "masks_vary",
    },
    Grading: {"means": "means", "weight": "weight"},
    CodeCache: {"digests": "digests", "table": "table"},
    FeatureMap: {"frozen": "frozen", "calibrated": "calibrated"},
    LinearSoftmax: {"blocked": "blocked"},
    TableAnchor: {"log_probs": "table"},
    LinearFit: {},
    Dual: {"multipliers": "multipliers", "anchor": "anchor"},
    RunningTotals: {
        "expected": "expected",
        "bias": "bias",
        "variance": "variance",
        "episodes": "episodes",
        "weight": "weight",
        "squared_weight": "squared_weight",
    },
    PaperSchedule: {},
    TableSchedule: {"spread": "spread", "regret": "regret"},
    TrainingCosts: {
        "total": "total",
        "best": "best",
        "jump": "jump",
        "pressed": "pressed",
        "estimate": "estimate",
        "multipliers": "multipliers",
        "episodes": "episodes",
        "stretch_total": "stretch_total",
        "stretch_episodes": "stretch_episodes",
        "stretch_progress": "stretch_progress",
    },
    Curves: {
        "sums": "sums",
        "episodes": "episodes",
        "plotted_episodes": "plotted_episodes",
        "plotted_progress": "plotted_progress",
    },
}
