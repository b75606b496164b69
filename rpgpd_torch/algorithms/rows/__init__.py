"""Learning from a data set, where the outcome of every action is known."""
