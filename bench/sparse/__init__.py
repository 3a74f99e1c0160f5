"""Fits, roots and energies that come with a sparse matrix, and plain solvers to race on them."""
