"""Simulated cards, which know nothing of the reader that holds them."""
