# conda-forge's FEniCSx, as make install sets it up. The other libraries come from PyPI, at the
# versions in constraints.txt.
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11.0
  - petsc=3.25=real_*
  - petsc4py=3.25
  - mpich=5.0.1
  - mpi4py=4.1.2
  - numpy=2.5.4
  - libblas=*=*openblas
  - pip
