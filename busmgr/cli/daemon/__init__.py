"""Running a site, and asking what it has seen."""
