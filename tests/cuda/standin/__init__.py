"""A strict stand-in for CuPy, whose raw kernels run in the emulator and whose arrays are NumPy's.

It has only names that CuPy has, refuses whatever CuPy refuses, and also refuses what CuPy would
silently get wrong.
"""
