"""RPGPD on a table of states, or on given linear features."""
