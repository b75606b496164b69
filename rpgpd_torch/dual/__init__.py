"""The multipliers, and the constraint totals that they follow."""
