"""A GPU on a machine that has none: its tensors, and a runtime that runs CUDA kernels on the CPU."""
