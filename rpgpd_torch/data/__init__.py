"""Weighted transitions, and the collectors that gather them."""
