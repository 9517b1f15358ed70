"""Finding, numbering and checking the readers on a line."""
