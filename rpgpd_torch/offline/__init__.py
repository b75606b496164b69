"""The network learner on logs: pessimistic, anchored to the logger, and judged without playing."""
