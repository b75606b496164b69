"""RPGPD on logs, where nothing can be rolled out."""
