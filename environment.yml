# What conda-forge supplies of Firedrake's stack. `./with-firedrake` makes this
# environment, and then builds h5py and Firedrake in it with pip. Versions agree with
# scripts/constraints.txt.
name: lsgr-fd
channels:
  - conda-forge
dependencies:
  - python=3.11
  - petsc=3.26.0=real_*
  - petsc4py=3.26.0
  - openmpi
  - mpi4py=4.1.2
  - numpy=2.4.6
  # These bring gcc 14. With gcc 15.3 Firedrake interpolates wrongly on curved meshes.
  - c-compiler=1.11
  - cxx-compiler=1.11
  - fortran-compiler=1.11
  - pkg-config
  - pip
