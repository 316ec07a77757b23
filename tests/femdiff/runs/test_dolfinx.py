"""DOLFINx's meshes and Functions in and out, and a run that its caller advances."""

import json
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy import special

import femdiff
import meshes
from femdiff import InputError, Model, PowerLaw, Simulation, solve
from tests.cases import CASE
from tests.helpers import ROOT, cli, python, write

LINEAR = PowerLaw(0)


def mesh_of(kind, comm=MPI.COMM_WORLD):
    import dolfinx

    if kind == "interval":
        return dolfinx.mesh.create_unit_interval(comm, 8)
    cell = getattr(dolfinx.mesh.CellType, kind)
    if kind in ("triangle", "quadrilateral"):
        return dolfinx.mesh.create_unit_square(comm, 8, 5, cell)
    return dolfinx.mesh.create_unit_cube(comm, 8, 3, 2, cell)


def function_on(mesh, values, element=("Lagrange", 1)):
    import dolfinx

    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    function.interpolate(values)
    return function


def two_layers(kind):
    """The right half is a third as motile, which is given in five ways. The largest error."""
    import dolfinx
    import ufl

    mesh = mesh_of(kind)
    dim = mesh.topology.dim
    cells = dolfinx.mesh.locate_entities(mesh, dim, lambda x: x[0] > 0.499)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, lambda x: x[0] < 1e-9)
    tags = (
        dolfinx.mesh.meshtags(mesh, dim, cells, 7),
        dolfinx.mesh.meshtags(mesh, dim - 1, facets, 3),
    )
    exact = function_on(mesh, lambda x: np.minimum(1 - x[0] / 2, 1.5 - 1.5 * x[0]))
    kappa = function_on(mesh, lambda x: np.where(x[0] > 0.5, 1 / 3, 1), ("DG", 0))
    named = meshes.from_dolfinx(mesh, *tags, names={"inlet": 3, "gel": 7})
    worst = 0
    for domain, motility, inlet in [
        ((mesh, *tags), {7: 1 / 3}, 3),
        (named, {"gel": 1 / 3}, "inlet"),
        (mesh, kappa, "xmin"),
        (mesh, ufl.conditional(ufl.SpatialCoordinate(mesh)[0] > 0.5, 1 / 3, 1), "xmin"),
        (mesh, ufl.exp(ufl.ln(kappa)), "xmin"),
    ]:
        fixed = {inlet: 1, "xmax": 0}
        u = solve(Model(LINEAR, motility=motility), domain, fixed=fixed, steady=True).function()
        assert u.function_space.mesh is mesh
        worst = max(worst, np.abs(u.x.array - exact.x.array).max())
    return mesh.comm.allreduce(worst, MPI.MAX)


def growth_by_node(kind):
    """Without motility each node is logistic at its own rate. The largest error."""
    mesh = mesh_of(kind)
    growth = function_on(mesh, lambda x: x[0] + x[1] ** 2, ("Lagrange", 2))
    start = function_on(mesh, lambda x: 0.1 + x[0] / 2)
    exact = function_on(
        mesh, lambda x: special.expit(special.logit(0.1 + x[0] / 2) + x[0] + x[1] ** 2)
    )
    run = Simulation(Model(LINEAR, growth, 0), mesh, initial=start, tolerance=1e-7)
    growth.x.array[:] = 0  # the run has its own copy
    run.advance(1)
    return mesh.comm.allreduce(np.abs(run.function().x.array - exact.x.array).max(), MPI.MAX)


KINDS = "interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"


@pytest.mark.parametrize("kind", KINDS)
def test_a_mesh_with_tags_and_functions(kind):
    assert two_layers(kind) < 1e-9 and growth_by_node(kind) < 1e-5


@pytest.mark.slow
def test_the_same_on_three_ranks():
    script = f"""from {__name__} import *
print(json.dumps([max(map(two_layers, KINDS)), max(map(growth_by_node, KINDS)), round_trip(),
    abs(tagged_inflow() - 0.03875)]))"""
    found = json.loads(python("-c", script, ranks=3, cwd=ROOT).stdout.partition("]")[0] + "]")
    assert np.less(found, [1e-9, 1e-5, 1e-12, 1e-12]).all()


def round_trip():
    """A Function from another mesh goes into a box, out of it, and in again."""
    box, model = meshes.box([1, 1], 0.25), Model(LINEAR, motility=0)
    first = solve(model, box, initial=function_on(mesh_of("triangle"), lambda x: x[0]), times=1)
    second = solve(model, box, initial=first.function(), times=1)
    return np.abs(second.density() - second.points[:, 0]).max()


def test_functions_and_arrays_on_our_own_domains():
    assert round_trip() < 1e-12
    box = meshes.box([1, 1], 0.125)
    given = {"initial": 0.5, "times": 1, "estimate_error": True}
    result = solve(Model(LINEAR, box.points[:, 0], np.zeros(box.nodes)), box, **given)
    assert result.density() == pytest.approx(special.expit(box.points[:, 0]), abs=2e-4)
    assert result.summary["errors"]["mass"] < 0.01


def test_a_functions_array_is_in_the_order_of_the_nodes():
    mesh = mesh_of("triangle")
    u = function_on(mesh, lambda x: x[0] * x[1])
    result = solve(Model(LINEAR), mesh, initial=u.x.array, times=1)
    assert result.density(0) == pytest.approx(result.points.prod(axis=1))


def tagged_inflow():
    """Through all of the square's wall but one facet. A corner has the same number."""
    import dolfinx

    mesh = mesh_of("triangle")
    wall = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] > -1)
    gap = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.hypot(x[0], 9 * x[1]) < 0.2)
    corner = dolfinx.mesh.locate_entities(mesh, 0, lambda x: x[0] + x[1] < 1e-9)
    tags = [
        dolfinx.mesh.meshtags(mesh, *each, 1)
        for each in [(0, corner), (1, np.setdiff1d(wall, gap))]
    ]
    fixed = {1: {"flux": dolfinx.fem.Constant(mesh, 0.01)}}
    return solve(Model(LINEAR), (mesh, *tags), fixed=fixed, times=1).mass


def test_boundaries_from_tags_and_functions():
    assert tagged_inflow() == pytest.approx(0.01 * (4 - 1 / 8))
    mesh = mesh_of("triangle")
    ramp = function_on(mesh, lambda x: (x[0] + x[1]) / 2)
    found = solve(Model(LINEAR), mesh, fixed={"outer": ramp}, steady=True).function()
    assert found.x.array == pytest.approx(ramp.x.array, abs=1e-9)
    for keys in ({"reaction": ramp}, {"growth": lambda x, t: t}):
        with pytest.raises(InputError, match="must be a formula, or a Python function of"):
            solve(Model(LINEAR, **keys), mesh, times=1)


def test_refusals():
    import dolfinx

    mesh, model = mesh_of("triangle"), Model(LINEAR)
    vector = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (2,))))
    other = dolfinx.mesh.meshtags(mesh_of("triangle"), 2, np.arange(3, dtype=np.int32), 1)
    with pytest.raises(InputError, match="no MeshTags have the value 1 of 'inlet'"):
        meshes.from_dolfinx(mesh, names={"inlet": 1})
    for domain, initial, words in [
        (mesh, vector, "must be a scalar"),
        (mesh, np.ones(500), "one value for each of the 54 nodes"),
        (meshes.box([2, 2], 1), function_on(mesh, lambda x: x[0]), "does not reach the point"),
        ((mesh, other), 0, "another mesh"),
        ("mesh.xdmf", 0, "meshes.read_mesh"),
    ]:
        with pytest.raises(InputError, match=words):
            solve(model, domain, initial=initial, times=1)


def test_what_cannot_take_a_function_says_so():
    import dolfinx
    import ufl

    mesh = mesh_of("triangle")
    ramp = function_on(mesh, lambda x: x[0])

    class Shaded(femdiff.Treatment):
        times = [0.5]

        def apply(self, frame, domain):
            return femdiff.Jump(survival=ramp)

    def run(reaction=None, **keys):
        return solve(Model(LINEAR, reaction=reaction), mesh, initial=0.1, times=1, **keys)

    normal = ufl.dot(ufl.grad(ramp), ufl.FacetNormal(mesh))
    for attempt, words in [
        (lambda: run(lambda rho, x, t: ramp * rho), "uses a DOLFINx Function"),
        (lambda: run(fixed=[ramp]), "fixed must map the names"),
        (lambda: run(fixed={"xmin": {"flux": normal}}), "cannot evaluate that expression"),
        (lambda: run(treatments=Shaded()), "gave a Function"),
        (lambda: femdiff.Radiation([1], alpha=0.1, dose_map=ramp), "dose_map must be an image"),
        (lambda: femdiff.Resection(1, mask=ramp), "or a Python function of x"),
        (lambda: femdiff.Resection(1, mask="step(x)"), "or a Python function of x"),
    ]:
        with pytest.raises(InputError, match=words):
            attempt()
    half = dolfinx.fem.Constant(mesh, 0.5)
    assert solve(Model(LINEAR), mesh, initial=lambda x: half, times=1).mass == pytest.approx(0.5)
    (warning,) = run(estimate_error=True).summary["warnings"]
    assert warning.endswith("[no-estimate]")
    assert femdiff.Mechanics(swelling=0.1, young={1: 1e3}).materials == ["1"]


def test_conditions_on_a_boundary_and_on_its_part_are_warned_of():
    def warned(**fixed):
        found = solve(Model(LINEAR), mesh_of("triangle"), fixed=fixed, steady=True)
        return [text for text in found.summary["warnings"] if "overlapping-boundaries" in text]

    assert "'xmin' lies within 'outer'" in warned(outer=0, xmin=1)[0]
    assert warned(outer=0, xmin={"flux": 1})
    assert not warned(outer=1, xmin=1)
    assert not warned(outer={"flux": 0}, xmin=1)
    assert not warned(xmin=1, xmax=0, ymin=0, ymax=0)
    assert not warned(outer="step(1e-9 - x)")


def test_dolfinx_can_be_imported_after_femdiff():
    assert python("-c", "import femdiff, meshes, dolfinx, h5py; print('in')").stdout == "in\n"


@pytest.mark.slow
def test_a_hundred_advances_match_one_run_and_assemble_only_for_a_new_motility(monkeypatch):
    mesh = mesh_of("triangle")
    law, start = femdiff.ContactLaw(0.9, diffusivity=0.01), femdiff.Gaussian([0.3, 0.5], 0.2)
    growth = function_on(mesh, lambda x: 1 + x[0])
    given = {"initial": start, "fixed": {"xmax": "t / 10"}, "tolerance": 1e-6}
    given["treatments"] = [
        femdiff.Resection(0.5, threshold=0.5),
        femdiff.Radiation([1], 2, alpha=0.2),
    ]
    whole = solve(Model(law, growth, "1 + step(t - 1.5)"), mesh, times=2, **given)
    from femdiff.solver import matrices

    assembled, assemble = [], matrices.assemble
    monkeypatch.setattr(
        matrices, "assemble", lambda *a, **k: assembled.append(1) or assemble(*a, **k)
    )
    run = Simulation(Model(law), mesh, **given)
    for k in range(100):
        run.update(growth=growth, motility=1 + (k >= 75))
        run.advance((k + 1) / 50)
    assert len(assembled) == 3  # at first, for the cavity, and for the new κ
    assert np.abs(run.density() - whole.density()).max() < 5e-5
    budget = run.budget
    gained = budget["grown"] + budget["inflow"] - budget["killed"] - budget["removed"]
    assert run.mass == pytest.approx(budget["start"] + gained, rel=1e-12)
    assert budget["killed"] == pytest.approx(whole.summary["budget"]["killed"], rel=1e-3)


def test_updates_take_effect_at_once_and_a_bad_one_changes_nothing():
    model = Model(LINEAR, reaction="a - b * rho", parameters={"a": 0.1, "b": 0})
    run = Simulation(model, meshes.box(1, 0.25), tolerance=1e-7)
    run.advance(2)
    run.update(parameters={"a": 0, "b": 1})
    run.advance(3)
    assert run.mass == pytest.approx(0.2 / np.e, rel=1e-4)
    for changes, words in [({"groth": 1}, "'growth'"), ({"motility": "-1"}, "not negative")]:
        with pytest.raises(InputError, match=words):
            run.update(**changes)
    with pytest.raises(InputError, match="not a duration"):
        run.advance(1)
    run.update(density=0.5, parameters={"b": 0}, fixed={"xmin": {"flux": 0.1}})
    run.advance(4)
    assert run.mass == pytest.approx(0.6) and not run.warnings
    run.update(parameters={"c": 1})
    run.advance(5)
    assert run.warnings[0].startswith("No formula uses c")


@pytest.mark.parametrize("size", [[4], [4, 3], [4, 3, 2]])
def test_a_result_draws_itself_as_vector_graphics(size):
    result = solve(Model(LINEAR), meshes.box(size, 0.5), fixed={"xmin": 1}, times=1)
    assert result.plot(path="a.svg")._repr_png_().startswith(b"\x89PNG")
    result.plot(0, path="a.pdf")
    assert "<svg" in Path("a.svg").read_text() and Path("a.pdf").read_bytes()[:4] == b"%PDF"


def test_reprs_are_short_and_errors_speak_the_callers_language():
    case = femdiff.read_case(write("c.toml", CASE), {"output.report": False})
    result = femdiff.run(case, "out")
    image = meshes.Image(np.ones((9, 9, 9)), np.eye(4))
    model = Model(LINEAR, np.ones(900), image, reaction=lambda rho, x, t: rho)
    shown = case, result, result.domain, result.frame(), result.profile(), image, model
    assert max(len(repr(each)) for each in shown) < 130
    with pytest.raises(InputError, match="`out`, or replace them with overwrite=True"):
        femdiff.run(case, "out")
    assert "--overwrite" in cli("run", "c.toml", "--out", "out", status=2).stderr
