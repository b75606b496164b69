"""The policy that users keep, its file and its export."""
