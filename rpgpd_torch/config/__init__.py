"""Settings: their schema, their files, and the code that they name."""
