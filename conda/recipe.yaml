# `scripts/test conda` builds and tests it, with rattler-build.
package:
  name: cholsolve
  version: 0.1.0

source:
  path: ..

build:
  number: 0
  # It is not noarch, because its kernels are for the operating system that builds them.
  script: ${{ PYTHON }} -m pip install --no-deps --no-build-isolation .
  python:
    entry_points:
      - cholsolve = cholsolve.cli.main:main

requirements:
  host:
    - python
    - pip
    - setuptools >=77
    - numpy >=1.24
    - scipy >=1.12
    - numba >=0.61,<0.69
    - threadpoolctl >=3.5
  run:
    - python
    - numpy >=1.24
    - scipy >=1.12
    - numba >=0.61
    - threadpoolctl >=3.5
    - pymetis >=2025.2.2
  ignore_run_exports:
    from_package:
      - numpy # nothing is linked to it

tests:
  - python:
      imports:
        - cholsolve
        - cholsolve.compat.scipy
  - files:
      source:
        - benchmarks/first_job.py
    script:
      env:
        NUMBA_DISABLE_JIT: "1" # so that a kernel that is missing raises an error
      content:
        - cholsolve info
        - python benchmarks/first_job.py

about:
  summary: "Fast sparse direct solver for simulations: analyse once, refactor every step"
  license: BSD-3-Clause
  license_file: LICENSE
