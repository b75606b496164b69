"""The step sizes, bonus radii and margins of each update."""
