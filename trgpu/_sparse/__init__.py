"""Sparse linear algebra on the host."""
