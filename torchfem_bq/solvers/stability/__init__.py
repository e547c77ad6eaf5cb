"""Linear stability of steady states: eigenvalues near a shift, the leading ones, and where they cross zero."""
