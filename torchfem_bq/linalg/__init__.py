"""Linear algebra on tensors: scatter, sparse matrices, Krylov methods and preconditioners."""
