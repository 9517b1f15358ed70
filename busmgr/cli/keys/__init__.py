"""The commands that only OSDP readers have."""
