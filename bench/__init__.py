"""Benchmarks of trgpu against other solvers. They are not part of the installed package."""
