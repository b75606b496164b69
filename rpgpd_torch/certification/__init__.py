"""From episodes to a certificate."""
