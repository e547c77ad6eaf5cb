"""Operators fused into numba kernels for the CPU. Each is the twin of a torch form, and is tested against it.

A kernel takes a batch of cells at once, one cell in each lane of a SIMD vector, so its code reads as if for a
single cell.
"""
