"""Fused kernels, written in Python and compiled when they are first used. It knows nothing of finite elements."""
