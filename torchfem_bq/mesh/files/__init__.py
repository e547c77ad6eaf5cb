"""Mesh files, and meshes of other libraries. Each reader makes a `RawMesh`; `convert` checks and repairs it."""
