"""Lumped finite elements in Φ(ρ), Newton's method and time stepping, on DOLFINx and PETSc."""

from meshes.parallel.libraries import prepare_dolfinx

prepare_dolfinx()
