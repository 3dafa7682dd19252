"""Keep the copies of HDF5 in one process apart, whatever the order of imports.

With numba installed, `dolfinx.fem.petsc` makes PETSc's libraries, HDF5 among them, visible to the
whole process. Wheels that bring their own HDF5 then bind to a mixture of the two, and importing
h5py fails with "Not a datatype". In that case only, their extension modules are loaded with
RTLD_DEEPBIND, which makes them prefer their own libraries.
"""

import os
import sys
from collections.abc import Sequence
from importlib.machinery import ExtensionFileLoader, ModuleSpec, PathFinder
from types import ModuleType

_PACKAGES = ("h5py", "netCDF4", "rasterio")


def _is_exposed() -> bool:
    """Whether some HDF5 is visible to the whole process."""
    import ctypes

    return hasattr(ctypes.CDLL(None), "H5open")


class _DeepLoader(ExtensionFileLoader):
    def create_module(self, spec: ModuleSpec) -> ModuleType:
        flags = sys.getdlopenflags()
        sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
        try:
            return super().create_module(spec)
        finally:
            sys.setdlopenflags(flags)


class _Finder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name.partition(".")[0] not in _PACKAGES or not _is_exposed():
            return None
        spec = PathFinder.find_spec(name, path, target)
        if spec is None or not isinstance(spec.loader, ExtensionFileLoader):
            return None
        spec.loader = _DeepLoader(name, spec.loader.path)
        return spec


def load() -> None:
    """Make later imports of h5py and the like safe. This imports none of them."""
    if hasattr(os, "RTLD_DEEPBIND") and _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)
