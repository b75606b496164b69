"""Choosing the loop's parts from the settings."""
