"""What fresh episodes say about each budget."""
