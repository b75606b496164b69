"""Built-in problems and their signals."""
