"""The constants that learning from logs adds to the neural algorithm's."""

# The rounds of one run, and the first ones, in which the critic evaluates the behaviour policy and the actor waits.
ROUNDS = 60
HELD_ROUNDS = 3
# The fewest fits in a round. However small the logs, the actor needs these to follow the multipliers.
FEWEST_FITS = 3
# About the most fitted steps that give a second estimate, and those that a round can afford. With more, it is made
# only every few rounds.
MOST_FITTED = 200_000
FITTED_A_ROUND = 30_000
# A learning rate is multiplied by the first after fits that helped on those episodes, and by the second after others.
FASTER = 1.5
SLOWER = 0.5
# The least share of it that is left. The critic can recover from there, and behaviour cloning ends at the second.
SLOWEST = 0.01
SETTLED = 0.1
# The standard errors that are taken off an action's value.
PESSIMISM = 2.0
# How far a Gaussian's mean may be from the behaviour policy's, in its standard deviations, over all axes together.
REACH = 1.5
# The share of the usual noise on continuous actions. Nothing is explored: it only smooths the critic's targets.
SMOOTHING = 0.3
# The largest weight of one step's action in an estimate. Beyond it the critic is trusted.
LARGEST_RATIO = 50.0
# The standard errors that allow for the luck of a mean, and for that of the held-out episodes: they show the budget
# to be kept nine times in ten.
LUCK = 1.5
HELD_OUT_LUCK = 1.3
# The second, where a signal is known for every action. No weights widen that margin, so it can afford 99 times in 100.
KNOWN_LUCK = 2.3
