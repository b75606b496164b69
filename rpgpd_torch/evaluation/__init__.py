"""Ground truth from a known model, and certificates from fresh episodes."""
