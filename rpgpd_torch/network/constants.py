"""The network learner's constants. A pair runs geometrically from its first value to its last."""

# Shares of the allowance. The bonus fades out by the first. From the second on the networks are frozen, so that every
# later episode is evidence about the policy that is delivered.
EXPLORING, LEARNING = 0.5, 0.8
# A run of N steps makes `replay_ratio` · this · √N updates: many for each step where steps are few. Continuous actions
# get twice as many, since their critic must learn its slope in the action.
UPDATES = 20.0
# An update for every second step is as many as a few steps can feed.
MOST_UPDATES = 0.5
# The share of its learning rate that is left when the networks freeze, so that they come to rest.
LAST_PACE = 0.1

# The bytes that the replay may hold.
REPLAY_BYTES = 1_000_000_000
# Half of every sample comes from this latest share of the replay, where the policy now goes.
RECENT = 0.1
# The minibatches that are fitted to one sample's targets, and the steps of each stretch in that sample.
FIT, STRETCH = 16, 16
# The rows on which a forecast, or the bonus's covariance, is measured.
SURVEY = 1024

# The critics that are averaged. A single one diverges on its own errors.
MEMBERS = 2
# λ of the λ-return.
TRACE = 0.8
# How many steps ahead values look at first. Early on, what comes later is noise.
FIRST_FORESIGHT = 20.0
DISCRETE_FORESIGHT = 200
# With continuous actions, the foresight is this share of the horizon, or of √N after N steps if that is more. With
# less, a robot runs and falls. With more, the noise of what comes later drowns the critic's slopes.
AFFORDED = 0.2
# The most foresight with continuous actions. A longer horizon is learnt as one without an end, which is far easier.
LONG = 400
# A critic's error counts up to this many of its units, so that one wild target cannot undo the fit.
LARGEST_ERROR = 30.0

# ητ: the share of the way to the softmax of its advantages that a discrete axis goes in one fit.
DAMPING = 0.5
# The entropy of that softmax, as a share of the greatest.
ENTROPY = 0.5, 0.05
# The least log-probability that an action is fitted to, from when exploring ends. A high one lets an action come back,
# but blurs the policy, since the targets are then far from linear in the shift.
DEEPEST = -8.0, -30.0
# The coreset weighs actions by the policy, plus this much spread evenly.
EVEN_WEIGHT = 0.02
# A Gaussian's deviation, in half-widths of its interval: at first, when exploring ends, and when learning ends. Much
# noise shows the critic its slopes, and little lets it see the states that a precise policy meets.
DEVIATIONS = 0.5, 0.3, 0.07
# That of the delivered policy.
LAST_DEVIATION = 0.02
# How far a Gaussian's mean moves in one fit, in deviations.
MEAN_STEP = 0.5
# The size of the bonus's advantages at first, against the reward's. With far less, a robot stands still or dives.
BONUS = 0.5

# The most that a priced signal's advantages may be, against the reward's. A high price early on drowns the reward.
CAP = 0.3, 20.0
# The least multiplier, as a share of its cap. It moves by factors, and must be able to come back in time.
FLOOR = 0.01
GAINS = 0.1, 4.0
# The share of the shift that the multipliers' centre takes over in a round.
CENTRING = 0.15
# The share of the evidence about the totals that outlasts a round of learning.
MEMORY = 0.7

# A cost is rare if under the first share of the steps have it. It is random if, where it came, its chance was under the
# second. Otherwise the critic sees it coming, and is charged what happened.
RARE, RANDOM = 0.01, 0.1
# The most numbers in an observation for which that is tried. A few events say nothing about more.
WIDEST = 1024
DECAY = 0.1
WEIGHED = 0.2
RESCALING = 0.1
