# conda env create -f environment.yml && conda activate dkfem && pip install --no-deps .
name: dkfem
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - mpich
  - mpi4py>=4.1
  - c-compiler
  - python-gmsh>=4.13
  - h5netcdf>=1.6
  - h5py>=3.11
  - matplotlib-base>=3.10.7
  - meshio>=5.3.5
  - numba>=0.61.2
  - numpy>=2.2
  - pandas>=2.2.2
  - pillow>=10
  - pyogrio>=0.10
  - pyproj>=3.8
  - python-calamine>=0.11
  - rasterio>=1.4
  - scipy>=1.14
  - shapely>=2.1
  - threadpoolctl>=3.5
  - tomli-w>=1.0
  - xarray>=2025.8
  - pip
  - hypothesis
  - openpyxl
  - pytest
