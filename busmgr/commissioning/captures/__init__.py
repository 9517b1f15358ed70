"""Overheard traffic, from a file or a live line, as named commands and replies with keys hidden.

layouts → capture (bytes, directions, times) → scanner (frames) → decoder (what may be shown)
"""
