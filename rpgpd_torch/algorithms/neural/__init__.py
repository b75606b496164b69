"""RPGPD on neural features."""
