"""The contenders of `benchmark.py`. Unlike the other scripts, these reach into the package to time its parts."""
