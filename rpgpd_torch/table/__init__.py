"""The learner of a finite problem with frozen features: its replay is counts, and its fits are in closed form."""
