"""Translation to and from SciPy, PyTorch and JAX."""
