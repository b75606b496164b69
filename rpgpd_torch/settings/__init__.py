"""Every setting: its schema, config files, and the objects that they name."""
