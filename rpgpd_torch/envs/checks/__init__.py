"""Checks of what a certificate assumes: that its episodes are independent draws from one distribution."""
