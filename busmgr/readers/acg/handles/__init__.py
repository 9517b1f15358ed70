"""What a user calls, by subject. `modes` puts the subjects together as the two handles."""
