"""The loop, the interfaces of its parts, and building them from the settings."""
