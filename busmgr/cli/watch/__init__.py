"""A live view of a site."""
