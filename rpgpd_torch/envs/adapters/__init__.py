"""An adapter to the batched interface for each kind of environment."""
