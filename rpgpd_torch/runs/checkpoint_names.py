"""The checkpoint's format: what is stored of each part, and under which name.

A stored name never changes without a new format version and a migration. To rename an attribute, give its entry as
`stored_name="attribute"`, and nothing changes on disk.
"""

from rpgpd_torch.algorithms.algorithm import TrainingCosts, TrainingRates
from rpgpd_torch.algorithms.bank import Bank
from rpgpd_torch.algorithms.neural.actor import Zoom
from rpgpd_torch.algorithms.neural.algorithm import NeuralAlgorithm
from rpgpd_torch.algorithms.neural.multipliers import Multipliers, RareCostModel, Totals
from rpgpd_torch.algorithms.neural.replay import Grading, Replay
from rpgpd_torch.algorithms.neural.schedule import Caution, Champion, Progress, Returns
from rpgpd_torch.algorithms.offline.algorithm import OfflineAlgorithm
from rpgpd_torch.algorithms.rollouts import Baseline, EnvironmentCollector, Spent
from rpgpd_torch.algorithms.rows.algorithm import RowAlgorithm
from rpgpd_torch.algorithms.rows.critic import RowCritic
from rpgpd_torch.algorithms.rows.dual import RowDual
from rpgpd_torch.algorithms.rows.logged import LoggedDual
from rpgpd_torch.algorithms.tabular.actor import LinearFit, LinearSoftmax, TableAnchor
from rpgpd_torch.algorithms.tabular.algorithm import TabularAlgorithm
from rpgpd_torch.algorithms.tabular.counts import TransitionCounter
from rpgpd_torch.algorithms.tabular.multipliers import Dual, RunningTotals
from rpgpd_torch.algorithms.tabular.replay import CountReplay
from rpgpd_torch.algorithms.tabular.sampling import ModelCollector
from rpgpd_torch.algorithms.tabular.schedule import PaperSchedule, TableSchedule
from rpgpd_torch.models.feature_map import EmbeddingCache, FeatureMap, TrainingEmbedder
from rpgpd_torch.runs.curves import Curves
from rpgpd_torch.runs.run import Run


def _names(*same: str, **renamed: str) -> dict[str, str]:
    """Return attributes by stored name."""
    return {each: each for each in same} | renamed


# A weight that modules share has its path in the first of them, and its optimiser comes later. So this order stays.
_NETWORKS = _names(
    "actor",
    "shifted",
    "critic",
    "dual",
    "generator",
    "spent",
    actor_descent="actor_optimiser",
    critic_descent="critic_optimiser",
    hazards="rare_costs",
)
_SAMPLER = _names(resets="sampler.resets", choices="sampler.choices")

# The state that training changes, besides the weights and buffers of modules.
STATE: dict[type, dict[str, str]] = {
    Run: {
        "loop": "algorithm",
        "ledger": "costs",
        "begun": "spent_before",
        "seconds": "seconds",
        "trials": "trials",
        "kept_data": "kept_data",
        "warm_up": "source.warm_up",
    },
    Curves: _names("sums", "episodes", "plotted_episodes", "plotted_progress"),
    TrainingCosts: _names("total", "best", "jump", "pressed", "estimate", "multipliers", "episodes")
    | _names("stretch_total", "stretch_episodes", "stretch_progress"),
    TrainingRates: _names("pers"),
    # Rollouts.
    Spent: _names("steps", "episodes", "updates", "latest_length"),
    EnvironmentCollector: _SAMPLER,
    ModelCollector: _names(generator="simulator.generator"),
    Baseline: _SAMPLER | _names("bank", "episodes"),
    Bank: _names("balance", "lowest", "largest", "episodes", "samples", "sums", "squares", "worst"),
    # A table.
    TabularAlgorithm: _names("collector", "replay", "actor", "anchor", "actor_fit", "critic", "dual", judge="totals")
    | _names("schedule", "baseline", "spent"),
    CountReplay: _names("labels", "tested_at", tally="counter"),
    TransitionCounter: _names("sums", "squares", "visits", "counts", "lowest", "highest", "keys")
    | _names("allowed", "masks_vary"),
    LinearSoftmax: _names("blocked"),
    TableAnchor: _names(log_probs="table"),
    LinearFit: _names(),
    Dual: _names("multipliers", "anchor"),
    RunningTotals: _names("expected", "bias", "variance", "episodes", "weight", "squared_weight"),
    PaperSchedule: _names(),
    TableSchedule: _names("spread", "regret"),
    # A network.
    NeuralAlgorithm: _names("collector", "replay", "baseline", "caution", "is_behind", "errors", "lengths", "owed")
    | _names("champion", "progress", "explored", "explored_length", judge="totals", zoom="axes.zoom")
    | _NETWORKS,
    Champion: _names("kept", "score", "returns", "quarter", "phase"),
    Returns: _names("count", "total", "squares"),
    Progress: _names("record", "time", "low", "high"),
    Zoom: _names("middle", "scale", "probed"),
    Replay: _names("columns", "low", "high", "masked", "grading", "wide")
    | _names(seen="coder.steps_seen", cache="coder.cache", text_lengths="coder.lengths"),
    Grading: _names("means", "weight"),
    EmbeddingCache: _names("digests", "table"),
    FeatureMap: _names("frozen", "calibrated"),
    Caution: _names("imitated", "level", "spread", "held_sum", "held_episodes", "trust", "calm"),
    RareCostModel: _names("is_rare", descent="optimiser"),
    Multipliers: _names("centre", "shift", "cap"),
    Totals: _names("mean", "gain", "covariance", "low", "high", "batches"),
    # Logs are read again, so none of their rows is stored.
    OfflineAlgorithm: _names("fitted_margins", replay="replay.coder", slowing="critic_lr_factor") | _NETWORKS,
    TrainingEmbedder: _names("cache", text_lengths="lengths"),
    # Rows are read again too.
    RowAlgorithm: _names("critic", "actor", "dual", "spent", "least_loss", "validated", "shown", "frontiers"),
    RowCritic: _names("features", "ensemble", "optimiser", "is_scaled", text_lengths="coder.lengths"),
    RowDual: _names("logs"),
    LoggedDual: _names("logs", "radii", "variances", "slopes"),
}
