import meshio
import numpy as np
import pytest
from shapes import cube

from dkfem import DkfemError, DkfemWarning, Domain
from dkfem.domain.gmsh_session import gmsh_session

MSH = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
5
40 0 1 0
10 0 0 0
20 2 0 0
30 2 1 0
99 7 7 0
$EndNodes
$Elements
2
1 1 0 10 20
2 3 0 10 20 30 40
$EndElements
$NodeData
1
"x"
1
0.0
3
0
1
4
30 2
10 0
40 0
20 2
$EndNodeData
"""
DISC = 'SetFactory("OpenCASCADE");\nDisk(1) = {0, 0, 0, 1};\n'


def with_field(domain, name, **more):
    return Domain(domain.points, domain.cells, fields={name: domain.points[:, 0]}, **more)


@pytest.mark.parametrize(("suffix", "d"), [(".MSH", 3), (".vtu", 1), (".XDMF", 2)])
def test_a_written_mesh_comes_back_with_its_fields_and_projection(tmp_path, suffix, d):
    domain = with_field(cube(d, 1 / 3), "höhe <a> & b", crs='PROJCRS["a -- b"]', unit="km")
    domain.write(tmp_path / f"m{suffix}")
    back = Domain.from_file(tmp_path / f"m{suffix}")
    assert (back.digest, back.crs, back.unit, back.notes) == (domain.digest, domain.crs, "km", ())
    assert np.array_equal(back.fields["höhe <a> & b"], domain.points[:, 0])


def test_a_format_that_loses_something_says_so(tmp_path):
    with pytest.warns(DkfemWarning, match="the field 'V'"):
        with_field(Domain.rectangle([0, 0], [1, 1], 1), "V").write(tmp_path / "m.off")
    with pytest.raises(DkfemError, match="cannot write"):
        Domain.box([0, 0, 0], [1, 1, 1], 1).write(tmp_path / "box.off")
    assert [file.name for file in tmp_path.iterdir()] == ["m.off"]


def test_a_gmsh_file_saved_on_windows_keeps_values_with_their_nodes(tmp_path):
    (tmp_path / "m.msh").write_text("\n" + MSH, encoding="utf-16", newline="\r\n")
    domain = Domain.from_file(tmp_path / "m.msh", size=1, crs="EPSG:32632")
    assert (domain.measure, len(domain.points), domain.unit) == (2, 4, "m")
    assert np.array_equal(domain.fields["x"], domain.points[:, 0])
    assert "not used" in " ".join(domain.notes)


def test_second_order_hexahedra_in_binary_gmsh(tmp_path):
    with gmsh_session({"Mesh.Binary": 1, "Mesh.MshFileVersion": 4.1}) as gmsh:
        gmsh.model.occ.addBox(0, 0, 0, 1, 2, 3)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.setTransfiniteAutomatic()
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(2)
        gmsh.write(str(tmp_path / "m.msh"))
    domain = Domain.from_file(tmp_path / "m.msh")
    assert domain.measure == pytest.approx(6) and len(domain.notes) == 2


@pytest.mark.parametrize("suffix", [".msh", ".vtk", ".vtu", ".xdmf"])
def test_a_truncated_file_is_refused_by_name(tmp_path, suffix):
    path, square = tmp_path / f"cut{suffix}", Domain.rectangle([0, 0], [1, 1], 0.2)
    mesh = meshio.Mesh(np.pad(square.points, ((0, 0), (0, 1))), [("triangle", square.cells)])
    mesh.write(path, file_format="gmsh" if suffix == ".msh" else None)
    path.write_bytes(path.read_bytes()[:-41])
    with pytest.raises(DkfemError, match=rf"cut\{suffix}.*truncated"):
        Domain.from_file(path)


def test_a_vtk_file_that_lost_its_last_lines_is_not_read_as_a_smaller_mesh(tmp_path):
    (tmp_path / "m.vtk").write_text(
        "# vtk DataFile Version 2.0\nsquare\nASCII\nDATASET UNSTRUCTURED_GRID\n"
        "POINTS 4 float\n0 0 0 1 0 0 1 1 0 0 1 0\nCELLS 2 8\n3 0 1 2\n3 0 2 3\nCELL_TYPES 2\n5\n"
    )
    with pytest.raises(DkfemError, match="only 1 of its 2 cells"):
        Domain.from_file(tmp_path / "m.vtk")


def test_only_from_geo_runs_a_script(tmp_path):
    trace = tmp_path / "trace"
    script = f'Printf("ran") > "{trace}";\n{DISC}'
    disguises = {
        "a.geo": script,
        "a.msh": script,
        "a.vtk": script,
        "a.txt": script,
        "b.msh": f"/*\n{MSH}*/\n{script}//$End",
    }
    for name, text in disguises.items():
        (tmp_path / name).write_text(text)
        with pytest.raises(DkfemError, match=name):
            Domain.from_file(tmp_path / name)
    (tmp_path / "sound.msh").write_text(MSH)
    (tmp_path / "sound.msh.opt").write_text(script)
    assert Domain.from_file(tmp_path / "sound.msh").measure == 2
    assert not trace.exists()

    disc = Domain.from_geo(tmp_path / "a.geo", 0.1)
    assert trace.exists()
    assert disc.measure == pytest.approx(np.pi, rel=0.005)
    assert disc.size == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize(
    ("text", "size", "words"), [(DISC, 1e-5, "DKFEM_MAX_NODES"), ("Point(1) = {;", None, "syntax")]
)
def test_a_script_with_a_mistake_is_refused(tmp_path, text, size, words):
    (tmp_path / "a.geo").write_text(text)
    with pytest.raises(DkfemError, match=words):
        Domain.from_geo(tmp_path / "a.geo", size)


def test_missing_and_empty_files_are_named(tmp_path):
    (tmp_path / "coast.msh").touch()
    with pytest.raises(DkfemError, match="empty"):
        Domain.from_file(tmp_path / "coast.msh")
    with pytest.raises(DkfemError, match=r"Did you mean 'coast\.msh'"):
        Domain.from_file(tmp_path / "caost.msh")
