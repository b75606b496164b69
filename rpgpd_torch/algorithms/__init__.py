"""The ways to update a policy."""
