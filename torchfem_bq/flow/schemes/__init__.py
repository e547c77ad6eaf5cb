"""The schemes, one module to a paper. Each has its unknowns, and its terms for convection, diffusion and pressure."""
