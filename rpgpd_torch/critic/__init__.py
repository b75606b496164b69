"""Optimistic policy evaluation, one head per component."""
