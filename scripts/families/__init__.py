"""Families of problems with vector observations and an exact optimum. Run as `python -m scripts.families`."""
