"""Kernels on NVIDIA's GPUs, as CUDA C++ that NVRTC compiles. None has atomic sums, so each is repeatable."""
