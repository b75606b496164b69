"""Exact figures from a known model. Nothing here reaches the learner."""
