"""Lumped finite elements in Φ(ρ), Newton's method and time stepping, on DOLFINx and PETSc."""

from meshes.libraries import prepare_dolfinx

prepare_dolfinx()
