"""Reading the traffic of a line."""
