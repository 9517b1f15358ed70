"""The daemon's Unix socket: both of its ends. Its protocol may change in any release."""
