"""Sites in software."""
