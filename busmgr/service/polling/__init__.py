"""Polling a site's lines, and making events of what their readers report."""
