"""Testing what a certificate assumes of a simulator and of a controller."""
