"""Where episodes come from: a simulator, or logs."""
