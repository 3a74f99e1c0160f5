"""Vectors and the operations on them. Nothing else knows of CuPy, kernels or MPI."""
