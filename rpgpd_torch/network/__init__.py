"""The off-policy learner on neural features. `round.py` reads top to bottom, and `constants.py` has what was tuned."""
