import gc
import pickle
import weakref

import numpy as np
import pytest
from shapes import cube

from dkfem import DkfemError, DkfemWarning, Domain
from dkfem.support.cache import cached_per_owner

SQUARE = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
HALVES = np.array([[0, 1, 2], [0, 2, 3]])


@pytest.mark.parametrize("d", [1, 2, 3])
def test_lattices_have_the_right_measures_and_boundary(d):
    domain = cube(d, 0.25)
    assert domain.points.shape == (5**d, d)
    assert domain.measure == pytest.approx(1) == domain.node_measure.sum()
    inner = ((domain.points > 0) & (domain.points < 1)).all(axis=1)
    assert domain.node_measure[inner] == pytest.approx(0.25**d)
    assert set(domain.boundary_facets.ravel()) == set(np.flatnonzero(~inner))
    assert len(domain.boundary_facets) == (2, 16, 192)[d - 1]
    assert (domain.components, domain.size, domain.notes) == (1, pytest.approx(0.25), ())


@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_shuffled_heap_of_loose_cells_is_put_together_again(d):
    rng = np.random.default_rng(d)
    whole = cube(d, 0.2)
    cells = rng.permuted(rng.permutation(whole.cells), axis=1)
    loose = whole.points[cells].reshape(-1, d) + 1e-12 * rng.normal(size=(cells.size, d))
    domain = Domain(loose, np.arange(cells.size).reshape(cells.shape), fields={"x": loose[:, 0]})
    assert domain.points.shape == whole.points.shape
    assert domain.measure == pytest.approx(1) and (domain.cell_measure > 0).all()
    assert np.array_equal(domain.fields["x"], domain.points[:, 0])
    assert "repeated nodes" in domain.notes[0]
    assert d > 1 or (np.diff(domain.points[:, 0]) > 0).all()

    assert (domain.neighbours < 0).sum() == len(whole.boundary_facets)
    for cell, corner in np.argwhere(domain.neighbours >= 0):
        other = domain.cells[domain.neighbours[cell, corner]]
        assert set(domain.cells[cell]) - set(other) == {domain.cells[cell, corner]}
    identity = np.einsum("cka,ckb->cab", domain.points[domain.cells], domain.gradients)
    assert np.allclose(identity, np.eye(d))


def test_unused_nodes_and_flat_or_repeated_cells_are_dropped_with_notes():
    points = np.vstack([[[np.nan, 9]], SQUARE])
    cells = np.vstack([HALVES, [[2, 0, 1], [0, 0, 1]]]) + 1
    domain = Domain(points, cells, fields={"n": np.arange(5)})
    assert domain.notes == (
        "Dropped 1 unused node.",
        "Dropped 1 cell of no area.",
        "Dropped 1 repeated cell.",
    )
    assert domain.fields["n"].tolist() == [1, 2, 3, 4]
    assert domain.digest == Domain(SQUARE, HALVES).digest != Domain(2 * SQUARE, HALVES).digest


@pytest.mark.parametrize("frame", [[[1, 0, 0], [0, 0, 1]], [[0.8, 0, 0.6], [0, 1, 0]]])
def test_a_flat_mesh_in_space_keeps_its_shape(frame):
    domain = Domain(SQUARE @ np.array(frame) + 7, HALVES)
    assert np.allclose(domain.points - domain.points[0], SQUARE)
    assert len(domain.notes) == 1


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Domain(np.c_[SQUARE, [0, 0, 0.1, 0]], HALVES), "curved surface"),
        (lambda: Domain(SQUARE, [[0, 1], [1, 2]]), "bent line"),
        (lambda: Domain(SQUARE, [[0, 1, 2], [0, 1, 3]]), "overlap"),
        (lambda: Domain([0, 1, 2], [[0, 1], [0, 2]]), "overlap"),
        (lambda: Domain(SQUARE, HALVES + 1), "node 4"),
        (lambda: Domain(SQUARE, HALVES / 2), "whole numbers"),
        (lambda: Domain(SQUARE, [[0, 1, 2, 3]]), "shape"),
        (lambda: Domain(SQUARE, []), "no cells"),
        (lambda: Domain(0 * SQUARE, HALVES), "no area"),
        (lambda: Domain(SQUARE + np.inf, HALVES), "finite"),
        (lambda: Domain(SQUARE, HALVES, fields={"V": [1, 2]}), "'V'"),
        (lambda: Domain.interval(1, 0, 0.1), "lower ones first"),
        (lambda: Domain.interval(0, 1, "fine"), "positive number"),
        (lambda: Domain.rectangle([0, 0], [1e6, 1e6], 25e-3), "DKFEM_MAX_NODES"),
        (lambda: Domain.box([0, 0, 0], [1, 1, 1], 1e-320), "DKFEM_MAX_NODES"),
        (lambda: cube(2, 1).project([[0, 0]]), "no map projection"),
        (lambda: cube(2, 1).locate([[0, 0, 0]]), "2D domain"),
    ],
)
def test_bad_input_is_refused_by_name(make, words):
    with pytest.raises(DkfemError, match=words):
        make()


def test_a_hanging_node_is_reported():
    points = np.vstack([SQUARE, [[0.5, 0.5]]])
    with pytest.warns(DkfemWarning, match="without sharing nodes"):
        Domain(points, [[0, 1, 2], [0, 4, 3], [4, 2, 3]])


@pytest.mark.parametrize("d", [2, 3])
def test_the_ordering_steps_between_neighbours_one_component_at_a_time(d):
    one = cube(d, 1 / 7)
    assert np.abs(np.diff(one.points[one.ordering], axis=0)).sum(axis=1) == pytest.approx(1 / 7)
    two = Domain(np.vstack([one.points + 2, one.points]), np.vstack([one.cells, one.cells + 8**d]))
    assert two.components == 2
    assert np.array_equal(two.ordering >= 8**d, np.repeat([False, True], 8**d))


def test_a_domain_is_read_only_and_can_be_pickled():
    domain = Domain(SQUARE, HALVES, fields={"V": np.arange(4)})
    with pytest.raises(AttributeError):
        domain.unit = "km"
    with pytest.raises(ValueError, match="read-only"):
        domain.points[0] = 1
    assert pickle.loads(pickle.dumps(domain)).fields["V"].tolist() == [0, 1, 2, 3]


def test_set_up_is_remembered_while_the_domain_lives():
    make = cached_per_owner(lambda domain, key: np.full(1, key))
    domain = cube(1, 1)
    first = make(domain, 1)
    assert make(domain, 1) is first and make(cube(1, 1), 1) is not first
    remembered = weakref.ref(first)
    del domain, first
    gc.collect()
    assert remembered() is None


def test_the_summary_rates_regular_simplices_best():
    regular = Domain([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], [[0, 1, 2, 3]]).summary()
    assert regular["worst_quality"] == pytest.approx(1)
    assert regular["smallest_angle"] == pytest.approx(np.degrees(np.arccos(1 / 3)))
    square = Domain(SQUARE, HALVES, fields={"<b>": np.zeros(4)})
    expected = {"nodes": 4, "smallest_angle": 45, "largest_angle": 90, "longest_edge": 2**0.5}
    assert {key: square.summary()[key] for key in expected} == pytest.approx(expected)
    assert "2 triangles" in repr(square) and "&lt;b&gt;" in square._repr_html_()
