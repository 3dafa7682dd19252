import subprocess
import sys

import pytest
from recordings import front, result_of, still_model

PETSC = "from mpi4py import MPI; import dolfinx.fem.petsc"
USE = """
import dolfinx.io, meshio, rasterio, pyogrio
result = dkfem.Result.open("first.nc")
result.save("second.nc")
assert xarray.load_dataset("second.nc").identical(result.dataset)
with rasterio.open("netcdf:second.nc:arrival_reached") as raster:
    assert raster.read().sum() == result.dataset.arrival_reached.sum()
with dolfinx.io.XDMFFile(MPI.COMM_SELF, "mesh.xdmf", "w") as file:
    file.write_mesh(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2))
assert len(meshio.read("mesh.xdmf").points) == 9
"""


@pytest.mark.parametrize(
    "imports",
    [
        f"{PETSC}; import dkfem, h5py, xarray",
        f"import dkfem; {PETSC}; import xarray, h5py",
        f"import h5py, xarray; {PETSC}; import dkfem",
    ],
)
def test_results_are_read_and_written_in_any_order_of_imports(tmp_path, imports):
    model = still_model()
    result_of(model, front(model, [0.02])).save(tmp_path / "first.nc")
    command = [sys.executable, "-c", imports + USE]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr


def test_importing_dkfem_loads_no_heavy_library():
    code = "import sys, dkfem; assert not {'numpy', 'h5py', 'mpi4py'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)
