"""The constants of learning from rows."""

from typing import NamedTuple


class Plan(NamedTuple):
    """How a critic is fitted.

    Attributes:
        updates, epochs: In one run. Each update ends with a look at the validation rows.
        minibatches: The fewest and the most in one run, whatever the epochs come to.
        head_rates: The learning rates of the heads' hidden and linear parts, as multiples of `learning_rate`.
    """

    updates: int
    epochs: float
    minibatches: tuple[int, int]
    head_rates: tuple[float, float]


class Penalty(NamedTuple):
    """On the linear weights' squares and sizes, and more on the squares of those of bins, against the total loss."""

    squares: float
    sizes: float = 0.0
    on_bins: float = 0.0


# Frozen features are cheap, so the heads are fitted to the end, and their penalties stop them learning noise.
FROZEN = Plan(10, 20, (800, 6000), (10, 100))
FINE_TUNED = Plan(6, 3, (150, 10**9), (1, 5))
FROM_NOTHING = Plan(20, 30, (1000, 50_000), (1, 5))
# Adam moves each weight alike, so on fewer trained features than this the heads' rates rise, for logits to move as far.
MANY_FEATURES = 384
# One sharp step in a column needs a large weight on one bin, so with bins the linear rate is this many times as high.
RATE_WITH_BINS = 3.0

# On frozen features there is a member for each fold and each penalty. A member errs more than their mean, by what it
# lacks of the rows, so few rows get twice the folds. Trained features leave out one fold.
FOLDS = 5
FEW_ROWS = 10_000
FOLDS_OF_TRAINED = 4
# The penalties that validation chooses among. Sizes suit a table in which a few steps of a few columns matter. Squares
# suit embeddings. Where features have bins, two leave little but a smooth function of the columns.
PENALTIES = Penalty(0.03, 0.2), Penalty(0.5, 0.2), Penalty(3.0), Penalty(15.0)
PENALTIES_WITH_BINS = Penalty(0.03, 0.2), Penalty(1.0, 0.2), Penalty(0.1, on_bins=20.0), Penalty(0.1, on_bins=1000.0)
PENALTY_OF_TRAINED = Penalty(1.0)
# The penalty on the squares of a hidden layer's weights, as a multiple of the sum of the others.
HIDDEN_PENALTY = 3.0
# The multiples of a critic's logits that validation chooses among. One that knows its rows by heart is too sure.
SHARPNESSES = 1.0, 1.25, 0.8, 0.6, 0.4, 0.25, 0.1
# The share of a run over which the learning rates of trained features rise. All then fall linearly to 0.
WARM_UP = 0.1
# The minibatches within which texts are sorted by length.
SORTED_TOGETHER = 16

# In a run of more minibatches than this, subnormal numbers count as 0.
LONG = 2000

# The most rows that set the multipliers, and the most fitted rows that trained features are run on for the curves.
MOST_VALIDATION = 100_000
SHOWN = 128
# The most bytes of observations, or of their passage through frozen layers, that are kept for trained features.
KEPT_BYTES = 2_000_000_000

# τ, as a share of the reward's mean range over the actions.
TAU = 0.01
# The largest margin, as a share of the room between a budget and the best rate that any action has.
MOST_MARGIN = 0.6
# A group's estimate is the mean of the truth and of the critic's prediction, where it has this many rows that count.
PRIOR_ROWS = 20
# In multiples of an even multiplier: the least one; that from which a rate's aim moves toward the best rate, in case
# the critic is too sure; and the damping, which is the one that a gap of one standard error holds.
LEAST_MULTIPLIER = 1e-3
DOUBTING = 30.0
DAMPED = 1000.0
# The most steps of the multipliers in one update, and the change in their logs at which they have settled.
DUAL_STEPS = 100
SETTLED = 2e-4
# How many budgets the report tries for each constraint.
FRONTIER = 8

# On logs an outcome is mostly noise, so a short fit with strong penalties learns what there is.
LOGGED = Plan(2, 4, (600, 2000), (10, 30))
PENALTIES_ON_LOGS = Penalty(1.0), Penalty(10.0)
# A penalty on half the mean square of the weights π / μ is about the same as the first multiple of it in τ, and a toll
# of the second over μ on each action. Unlike the exact step, these keep the logits linear in the values.
SPREAD_AS_TAU = 2.5
SPREAD_AS_TOLL = 0.5
# The most times that one update works out the margins, and the relative change at which they have settled.
REHEARSALS = 5
REHEARSED = 0.05
# Weighted outcomes say less of a multiplier, so it has settled sooner.
SETTLED_WITH_WEIGHTS = 2e-3
# The toll levels off where 1 / μ passes this.
RAREST = 100.0
# A signal that is known for every action has no weights to widen its margin, so it can afford this many times the luck.
KNOWN_LUCK = 2.0
# A certificate says that its bound holds the policy back if a margin takes more than this share of a budget's room.
HELD_BACK = 0.1
# A bound gets no room if it would take more than this share.
WAIVED = 0.15
# The margin that is left has this many times the luck. By default it then keeps the budget 99 times in 100.
SAFE_LUCK = 1.7
