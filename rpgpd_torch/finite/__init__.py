"""Finite problems whose model is known, and their exact solutions."""
