"""Kernels on the CPU, in SIMD vectors that LLVM compiles for this processor."""
