"""Meshes held in tensors: reference cells, topology, generators and refinement."""
