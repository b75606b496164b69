"""Work on other processes and other machines."""
