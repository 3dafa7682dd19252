"""A mesh file gives all of its blocks or is refused, and writing one destroys nothing."""

import re

import meshio
import numpy as np
import pytest

from dkfem import DkfemError, Domain
from dkfem.cli import main
from dkfem.domain.gmsh_session import gmsh_session

CELLS = [("triangle", np.array([[0, 1, 2], [0, 2, 3]]))]


def square(x):
    points = np.array([[x, 0, 0], [x + 1, 0, 0], [x + 1, 1, 0], [x, 1, 0]], float)
    return meshio.Mesh(points, CELLS, {"east": points[:, 0]})


def blocks(path, tag, *places, **options):
    """The text of a file with a square at the first place, and of each square's block."""
    texts = []
    for x in places:
        square(x).write(path, **options)
        texts.append(path.read_text())
    return texts[0], [re.search(f"(?s)<{tag} .*</{tag}>", text)[0] for text in texts]


@pytest.mark.parametrize(
    "layout, measure",
    [
        ("{0}{1}", 2),
        ("<Grid GridType='Tree'>{0}<Grid GridType='Collection'>{1}</Grid></Grid>", 2),
        ("<Grid CollectionType='Temporal'><Grid GridType='Collection'>{0}{1}</Grid>{2}</Grid>", 2),
        ("{0}{0}", 1),
        ("{0}{2}", None),
    ],
)
def test_xdmf_grids(tmp_path, layout, measure):
    text, grids = blocks(path := tmp_path / "m.xdmf", "Grid", 0, 1, 0.5, data_format="XML")
    path.write_text(text.replace(grids[0], layout.format(*grids)))
    if measure is None:
        with pytest.raises(DkfemError, match="2 separate meshes"):
            Domain.from_file(path)
        return
    domain = Domain.from_file(path)
    assert (domain.measure, domain.components) == (measure, 1)
    assert np.array_equal(domain.fields["east"], domain.points[:, 0])


def test_vtu_pieces(tmp_path):
    text, pieces = blocks(path := tmp_path / "m.vtu", "Piece", 0, 1, 2)
    path.write_text(text.replace(pieces[0], "".join(pieces)))
    domain = Domain.from_file(path)
    assert (domain.measure, domain.components) == (3, 1)
    assert np.array_equal(domain.fields["east"], domain.points[:, 0])


@pytest.mark.parametrize("suffix", [".inp", ".dat", ".mesh", ".mdpa"])
def test_a_second_part_that_cannot_be_read_is_refused(tmp_path, suffix):
    path, text = tmp_path / f"m{suffix}", ""
    for x in 0, 1:
        meshio.write_points_cells(path, square(x).points, CELLS)
        text += path.read_text()
    path.write_text(text)
    with pytest.raises(DkfemError, match="only one could be read"):
        Domain.from_file(path)


def test_a_second_avs_mesh_is_refused(tmp_path):
    square(0).write(path := tmp_path / "m.avs")
    assert Domain.from_file(path).measure == 1
    path.write_text(2 * path.read_text())
    with pytest.raises(DkfemError, match="4 cells, and only 2"):
        Domain.from_file(path)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_one_file_of_a_partitioned_mesh_gets_a_note(tmp_path, version):
    with gmsh_session({"Mesh.MshFileVersion": version}) as gmsh:
        gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.partition(2)
        for split in 0, 1:
            gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", split)
            gmsh.write(str(tmp_path / "m.msh"))
    whole, part = (Domain.from_file(tmp_path / name) for name in ("m.msh", "m_1.msh"))
    assert (whole.measure, whole.notes) == (pytest.approx(2), ())
    assert "only partition 1" in part.notes[0]


def test_a_second_section_of_gmsh_elements_is_refused(tmp_path):
    nodes = "$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes\n"
    cells = "".join(f"$Elements\n1\n{k} 2 0 1 {k} {k + 1}\n$EndElements\n" for k in (2, 3))
    (path := tmp_path / "m.msh").write_text(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{nodes}{cells}")
    with pytest.raises(DkfemError, match="only one could be read"):
        Domain.from_file(path)


def test_a_moved_abaqus_instance_is_refused(tmp_path):
    square(0).write(path := tmp_path / "m.inp")
    path.write_text(path.read_text() + "*Instance, name=a, part=a\n 5., 0., 0.\n*End Instance\n")
    with pytest.raises(DkfemError, match="'Instance'"):
        Domain.from_file(path)


def test_a_script_is_scaled_and_size_is_in_the_scaled_unit(tmp_path):
    (path := tmp_path / "a.geo").write_text(
        'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 30, 10};\nMesh.ScalingFactor = 0.1;\n'
    )
    domain = Domain.from_geo(path, 0.1)
    assert (domain.measure, domain.size) == (pytest.approx(3), pytest.approx(0.1, rel=0.1))


def test_a_size_above_the_extent_is_refused_but_a_thin_strip_is_not():
    with pytest.raises(DkfemError, match="larger than all of this rectangle"):
        Domain.rectangle((0, 0), (200, 100), 5000)
    assert len(Domain.rectangle((0, 0), (200, 1), 10).cells) == 40


@pytest.mark.parametrize(
    "out, overwrite",
    [("in.xdmf", True), ("in.xmf", True), ("data.xdmf", False), ("link.vtu", False)],
)
def test_the_command_destroys_nothing(tmp_path, out, overwrite):
    square(0).write(tmp_path / "in.xdmf")
    (tmp_path / "data.h5").write_text("a year's work")
    (tmp_path / "link.vtu").symlink_to(tmp_path / "absent.vtu")

    def contents():
        return {file: file.is_symlink() or file.read_bytes() for file in tmp_path.iterdir()}

    before = contents()
    command = ["mesh", str(tmp_path / "in.xdmf"), "--out", str(tmp_path / out)]
    with pytest.raises(SystemExit, match="2"):
        main(command + ["--overwrite"] * overwrite)
    assert contents() == before


def test_write_replaces_only_its_own_h5(tmp_path):
    domain = Domain.rectangle((0, 0), (1, 1), 1)
    domain.write(tmp_path / "m.xdmf")
    domain.write(tmp_path / "m.xdmf")
    with pytest.raises(DkfemError, match=r"m\.h5 beside it"):
        domain.write(tmp_path / "m.xmf")
