"""Many runs over seeds and settings, and what they come to."""
