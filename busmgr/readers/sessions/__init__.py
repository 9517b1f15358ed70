"""Working with one card. A session knows card steps and a channel, never a handle."""
