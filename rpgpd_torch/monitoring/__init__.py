"""Watching a deployed policy for a budget that it has stopped keeping. Nothing here imports PyTorch."""
