"""The neural algorithm's constants.

A pair runs geometrically from its first value to its last. Three values are those at the start, when exploring ends,
and when learning ends.
"""

# Shares of the allowance. The bonus fades out by the first. From the second on the networks are frozen, so that every
# later episode is evidence about the policy that is delivered.
EXPLORING = 0.5
LEARNING = 0.8
# A run of N steps makes `replay_ratio` · this · √N updates: many for each step where steps are few. Continuous actions
# get the second, since their critic must learn its slope in the action.
UPDATES = 20.0
CONTINUOUS_UPDATES = 60.0
# An update for each step is as many as a few steps can feed.
MOST_UPDATES = 1.0
# The share of its learning rate that is left when the networks freeze, so that they come to rest.
LAST_LR_FACTOR = 0.1
# AdamW's weight decay. The same data is fitted many times, and its noise should not be learnt.
DECAY = 0.1

# The shares of the host's memory and of a GPU's that the replay may hold. Growing takes as much again on its device,
# and a checkpoint makes up to three copies on the host, wherever the replay is.
HOST_SHARE = 1 / 8
GPU_SHARE = 1 / 4
# Half of every sample comes from this latest share of the replay, where the policy now goes.
RECENT = 0.1
# The minibatches that are fitted to one sample's targets, and the steps of each segment in that sample.
FIT = 16
SEGMENT = 16
# Where costly features are trained, a sample is at most this many times the replay. More would only repeat its rows.
MOST_PASSES = 8
# The rows on which a forecast, or the bonus's covariance, is measured.
SURVEY = 1024

# The actions of a larger catalogue that a fit compares at each row.
SHORTLIST = 128

# The critics that are averaged. A single one diverges on its own errors.
MEMBERS = 2
# λ of the λ-return.
TRACE = 0.8
# How many steps ahead values look at first. Early on, what comes later is noise.
FIRST_EFFECTIVE_HORIZON = 20.0
# The same with continuous actions, if they look that far in the end. With less, a robot lunges and lands on its back.
CONTINUOUS_FIRST_HORIZON = 60.0
# In the end they look this share of the horizon ahead, or of √N after N steps if that is more. With less, a robot runs
# and falls. With more, the noise of what comes later drowns the critic's slopes.
AFFORDED = 0.2
# The least that this comes to with discrete actions, whose critic has no slopes to drown.
DISCRETE_EFFECTIVE_HORIZON = 200
# The most that it comes to. With continuous actions a longer horizon is learnt as one without an end, which is easier.
LONG = 400
# A critic's error counts up to this many of its units, so that one wild target cannot undo the fit.
LARGEST_ERROR = 30.0
# The share of the way to their latest measure that those units go in a round. Every value moves with them.
RESCALING = 0.1
# Every row is taken to have at least this share of the mean noise, so that no few rows take the whole fit.
LEAST_NOISE = 0.2

# ητ: the share of the way to the softmax of its advantages that a discrete axis goes in one fit.
DAMPING = 0.5
# The entropy of that softmax, as a share of the greatest.
ENTROPY = 0.5, 0.05
# The least log-probability that an action is fitted to, from when exploring ends. A high one lets an action come back,
# but blurs the policy, since the targets are then far from linear in the shift.
DEEPEST = -8.0, -30.0
# The coreset weighs actions by the policy, plus this much spread evenly.
EVEN_WEIGHT = 0.02
# A Gaussian's standard deviation, in half-widths of its interval. Much noise shows the critic its slopes, and little
# lets it see the states that a precise policy meets.
STDS = 0.5, 0.3, 0.07
# That of the delivered policy.
LAST_STD = 0.02
# How far a Gaussian's mean moves in one fit, in standard deviations.
MEAN_STEP = 0.5
# Where a whole is split, a slope is a small difference between what the parts yield, and noise easily drowns it. So the
# critic gets this noise, one-step targets, and its recent half from this share of the replay.
SHARES_STDS = 0.5, 0.5, 0.4
SHARES_RECENT = 0.5
# The size of the bonus's advantages at first, against the reward's. With half of it, a robot stands still or dives.
BONUS = 1.0
# For a robot that can fall, the bonus fades only over this last share of exploring.
LATE_FADING = 0.4

# The zoom shrinks while the actions' spread is under the first share of it, and by at most the second in a batch.
FILLED = 0.25
SHRINKING = 0.85
# Nor does it shrink while the noise cuts episodes to under this share of their length.
LASTING = 0.8
# The share of a run that may go to probing for the scale of the actions, or to trying without a bonus.
OPENING = 1 / 16
# A lead is clear beyond this many standard errors.
CLEARLY = 2.5

# The most that the weighted costs' advantages may be together, against the reward's. With more, the reward is drowned
# and doing nothing wins. With less, a policy settles on overspending before the multiplier can tell.
CAP = 1.0, 5.0, 15.0
# The same with continuous actions, where a gait that has formed under too low a multiplier is slow to change.
CONTINUOUS_CAP = 2.7, 6.0, 15.0
# The least that they may be. A multiplier moves by factors, and must be able to come back in time.
FLOOR = 0.01
# The share of the shift that the multipliers' centre takes over in a round.
CENTRING = 0.15
# The most that a log-multiplier falls in a round, for another at the cap. With more, two budgets are missed in turns.
GIVING_WAY = 0.3
# The share of the evidence about the totals that outlasts a round of learning.
MEMORY = 0.7
# The least and the most that a total may answer to a multiplier, as a multiple of the critic's forecast.
GAINS = 0.1, 4.0

# The fewest episodes on which a policy is scored for champion, and the share of a return that counts as a tie.
FEWEST_SCORED = 8
TIE = 0.03

# Imitating a baseline: its fits and its learning rates, as multiples of the usual ones. A controller of high gain acts
# on small differences of its inputs, which a network is slow to fit. The targets stand still, so it can start boldly.
IMITATION_FITS = 3
IMITATION_LR_FACTOR = 8.0, 0.05
# From a baseline: the trust at first and the least, which leaves room for a gain to show. A batch whose return is a
# standard error ahead, or behind, moves its log by the third.
FIRST_TRUST = 0.3
LEAST_TRUST = 0.1
TRUST_STEP = 0.3
# The time in the schedules until which a tie with the baseline raises the trust. Afterwards it lowers it, while there
# is still time to return to the imitation.
HOPEFUL = 0.7

# A cost is rare if under the first share of the steps have it. It is random if, where it came, its probability was
# under the second. Otherwise the critic sees it coming, and is charged what happened.
RARE = 0.01
RANDOM = 0.1
# The most numbers in an observation for which that is tried. A few events say nothing about more.
WIDEST = 1024
