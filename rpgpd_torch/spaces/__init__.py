"""Translating between Gymnasium's spaces and the numbers that the learner uses."""
