"""Tables, and the logs that are read from them."""
