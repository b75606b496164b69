"""The `rpgpd` command: argument parsing and printing."""
