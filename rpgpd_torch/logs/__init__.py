"""Tables of what was done and what happened: reading them, and judging a controller on them."""
