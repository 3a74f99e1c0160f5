"""Argument checks, and the assembly of a solve from its parts."""
