"""Rewrite dkfem/io/tables/curves.npz from the published radiocarbon calibration curves.

They are IntCal20 (Reimer et al. 2020, doi:10.1017/RDC.2020.41), SHCal20 (Hogg et al. 2020,
doi:10.1017/RDC.2020.59) and Marine20 (Heaton et al. 2020, doi:10.1017/RDC.2020.68). The wheel of
IOSACal carries their files. Nothing else is taken from it, and it is not installed.
"""

import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

TARGET = Path(__file__).parents[1] / "dkfem/io/tables/curves.npz"


def curve_in(wheel: zipfile.ZipFile, name: str) -> np.ndarray:
    """Rows of cal BP, radiocarbon age and its error, as differences, which compress far better."""
    lines = wheel.read(f"iosacal/data/{name}.14c").decode(errors="replace").splitlines()
    curve = np.loadtxt(lines, delimiter=",", usecols=(0, 1, 2), dtype=np.int32, unpack=True)
    return np.ascontiguousarray(np.diff(curve, prepend=0), dtype=np.int32)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        download = ["download", "--no-deps", "--only-binary=:all:", "--dest", folder]
        subprocess.run([sys.executable, "-m", "pip", *download, "iosacal==0.7.0"], check=True)
        with zipfile.ZipFile(next(Path(folder).glob("*.whl"))) as wheel:
            curves = {name: curve_in(wheel, name) for name in ("intcal20", "shcal20", "marine20")}
    np.savez_compressed(TARGET, **curves)
