"""Saves and resumes runs: the format, its migrations, and the files."""
