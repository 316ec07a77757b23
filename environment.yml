# For a cluster's own MPI. Afterwards: pip install --no-deps .
name: femdiff
channels: [conda-forge]
dependencies:
  - python>=3.12
  - c-compiler
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - mpi4py
  - python-gmsh
  - h5py
  - lazy_loader
  - matplotlib-base
  - meshio
  - nibabel
  - nilearn
  - numba
  - openpyxl
  - pip
  - pillow
  - pydantic>=2.9
  - pydicom>=3.0.1
  - python-calamine
  - rich
  - scikit-image
  - scipy
  - simpleitk
  - threadpoolctl
  - tifffile
  - tomlkit
  - vtk-base>=9.6
  - xlrd
  - pip: [highdicom]
