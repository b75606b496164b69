"""Where episodes come from: a simulator, a known model or logs."""
