"""The CUTEst problems, from the S2MPJ translation that the package optiprofiler ships."""
