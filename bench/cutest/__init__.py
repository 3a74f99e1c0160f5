"""The CUTEst problems: small ones from optiprofiler's copy of S2MPJ, large ones from sif2jax."""
