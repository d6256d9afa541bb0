# rattler-build build --recipe conda/recipe.yaml --channel conda-forge
package:
  name: femfg
  version: "0.1.0"

source:
  path: ..

build:
  noarch: python
  script: python -m pip install --no-deps --no-build-isolation .
  python:
    entry_points:
      - femfg = femfg.cli.main:main

requirements:
  host:
    - python 3.12.*
    - hatchling >=1.27
    - pip
  # pythoncdt is not on conda-forge. Only rooms need it, and femfg then names the command for it.
  run:
    - python >=3.12
    - fenics-dolfinx 0.11.*
    - petsc * real_*
    - petsc4py >=3.23.5
    - h5py >=3.10
    - matplotlib-base >=3.8
    - numpy >=1.26
    - openpyxl >=3.1
    - pydantic >=2.7
    - pyvista >=0.44
    - rich >=13
    - scipy >=1.12
    - setuptools >=70
    - shapely >=2.1
    - sqlite >=3.36  # VTK would accept one that breaks Python's own sqlite3.
    - threadpoolctl >=3.1
    - tomli-w >=1.0

tests:
  - script:
      - femfg example hills2d
      - femfg invert hills2d/case.toml -o results
      - test -s results/report.html

about:
  summary: Solve mean field games, and recover their obstacle from data, with FEniCSx
  license: MIT
  license_file: LICENSE
