"""Several populations and substances, against answers that share no code with the solver."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import meshes
from femdiff import (
    Ball,
    Chemotherapy,
    ContactLaw,
    CustomLaw,
    Gaussian,
    InputError,
    Model,
    Population,
    PowerLaw,
    Radiation,
    Resection,
    Simulation,
    Substance,
    Transition,
    solve,
)

LINEAR = ContactLaw(0.5, diffusivity=1)
HALVES = [Population("a", share=0.5), Population("b", share=0.5)]
POINT = meshes.box(1, 0.5)


def assert_sound(result):
    """Bounds to 1e-12 and budgets to 1e-8, also in the saved fields."""
    summary = result.summary
    assert result.series["max"].max() <= 1 + 1e-12 and summary["budget"]["error"] < 1e-8
    fields = summary.get("populations", {}) | summary.get("substances", {})
    for name, own in fields.items():
        assert result.series[f"{name}.min"].min() >= -1e-12 and own["budget"]["error"] < 1e-8
        integral = result.frame().of(name).masses(result.domain).sum()
        assert integral == pytest.approx(own["mass"], rel=1e-10, abs=1e-14)
    densities = [result.of(name).density() for name in summary.get("populations", ())]
    assert np.min(densities, initial=0) >= -1e-12 and np.sum(densities, axis=0).max() <= 1 + 1e-12


@pytest.mark.parametrize(
    ("cells", "law"),
    [
        ("voxels", ContactLaw(0.95, "fcc", 0.3)),
        ("tetrahedra", ContactLaw(0.95, "fcc", 0.3)),
        ("line", PowerLaw(1.5, 0.3)),
    ],
)
def test_two_equal_halves_add_up_to_the_plain_run(cells, law):
    domain, center = {
        "voxels": lambda: (meshes.box([40, 40, 40], 1), [20, 20, 20]),
        "tetrahedra": lambda: (meshes.ball(7, 0.7), None),
        "line": lambda: (meshes.box(20, 0.2), [10]),
    }[cells]()
    treatments = [
        Radiation([3, 4], 2, alpha=0.1, margin=1),
        Chemotherapy([5], 0.5, 1),
        Resection(7, threshold=0.3),
    ]
    given = {"initial": Gaussian(center, 2, 0.8), "times": 10, "treatments": treatments}
    plain = solve(Model(law, 0.3), domain, **given)
    split = solve(Model(law, 0.3, populations=HALVES), domain, **given)
    assert plain.summary["budget"]["removed"] > 0 and split.frame().cavity.any()
    assert np.abs(split.density() - plain.density()).max() < 1e-5
    assert np.abs(2 * split.of("a").density() - plain.density()).max() < 1e-5
    assert split.summary["budget"] == pytest.approx(plain.summary["budget"], rel=1e-6, abs=1e-10)
    assert_sound(split)


@pytest.mark.parametrize("p", [0, 0.95, 1])
@pytest.mark.parametrize("cells", ["tetrahedra", "hexahedra"])
def test_bounds_and_budgets_from_a_full_and_sharp_start(cells, p):
    domain = meshes.ball(1, 0.15) if cells == "tetrahedra" else meshes.box([1, 1, 1], 0.1)
    inside = "step(0.3 - x**2 - y**2 - z**2)"
    model = Model(
        ContactLaw(p, "fcc"),
        populations=[
            Population(
                "left", growth="air", initial=f"{inside} * step(0.2 - x)", climbs={"air": 1}
            ),
            Population("right", growth=0.5, initial=f"{inside} * (1 - step(0.2 - x))"),
            Population("dead", motility=0),
        ],
        transitions=[
            Transition("left", "dead", "9 * (1 - air)**2"),
            Transition("right", None, 0.3),
        ],
        substances=[Substance("air", 0.05, initial=1, reaction="-30 * left * air")],
    )
    treatments = [Chemotherapy([0.1], 20, 0.01, into="dead"), Radiation([0.2], 2, alpha=0.1)]
    result = solve(model, domain, times=0.4, treatments=treatments)
    assert_sound(result)
    assert result.of("dead").mass > 0.001


@pytest.mark.slow
def test_a_stiff_transition_in_full_tissue_keeps_the_mass():
    populations = [Population("a", initial=1), Population("b"), Population("c")]
    chain = [Transition("a", "b", 1e4), Transition("b", "c", 1)]
    model = Model(LINEAR, populations=populations, transitions=chain)
    for start in (1, 0.5):
        result = solve(
            replace(model, populations=[Population("a", initial=start), *populations[1:]]),
            POINT,
            times=1,
        )
        assert_sound(result)
        assert result.mass == pytest.approx(start, rel=1e-12)
        assert result.of("b").mass == pytest.approx(start * np.exp(-1), rel=2e-3)


@pytest.mark.slow
def test_treatment_with_a_delay_follows_the_ordinary_equations():
    populations = [Population("weak", share=0.9), Population("tough", share=0.1)]
    model = Model(
        LINEAR,
        0.2,
        populations=[*populations, Population("doomed", growth=0)],
        transitions=[Transition("doomed", None, 0.4)],
    )
    rays = Radiation([1], 2, alpha=0.5, sensitivity={"tough": 0.25}, into="doomed")
    drug = Chemotherapy([2], 3, 0.1, sensitivity={"tough": 0}, into="doomed")
    other = Chemotherapy([2], 0.3, 2, sensitivity={"weak": 0.5, "doomed": 0})
    result = solve(
        model, POINT, initial=0.8, treatments=[rays, drug, other], times=6, tolerance=1e-7
    )

    def rates(t, u):
        first, second = (t > 2) * np.array([3 * 2 ** (-(t - 2) / 0.1), 0.3 * 2 ** (-(t - 2) / 2)])
        grown = 0.2 * (1 - u.sum()) * u * [1, 1, 0]
        killed = [(first + second / 2) * u[0], second * u[1], 0.4 * u[2] - first * u[0]]
        return grown - killed

    u = np.array([0.72, 0.08, 0])
    for span in ((0, 1), (1, 2), (2, 6)):
        if span[0] == 1:
            hit = u * -np.expm1([-1, -0.25, 0])
            u += [0, 0, hit.sum()] - hit
        u = solve_ivp(rates, span, u, rtol=1e-11, atol=1e-13).y[:, -1]
    assert [result.of(name).mass for name in model.names] == pytest.approx(u, rel=1e-4)
    assert result.summary["events"][0]["mass"] == pytest.approx(hit.sum(), rel=1e-5)
    assert not result.warnings
    assert_sound(result)
    after = (result.series["time"] > 1) & (result.series["time"] < 2)
    assert np.all(np.diff(result.series["mass"][after]) < 0)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_a_substance_may_have_any_unit(unit):
    """It is made from nothing, so s = unit (1 − e^−t), and the cells' log-odds grow by ∫ s."""
    made = Substance("s", 1, reaction="unit - s")
    model = Model(LINEAR, "s / unit", parameters={"unit": unit}, substances=[made])
    result = solve(model, POINT, initial=0.1, times=3, tolerance=1e-6)
    assert result.of("s").density() / unit == pytest.approx(1 - np.exp(-3), rel=1e-4)
    assert result.mass == pytest.approx(1 / (1 + 9 * np.exp(-2 - np.exp(-3))), rel=1e-4)
    assert result.summary["format"] == 2 and "populations" not in result.summary


def test_overlapping_drugs_act_in_their_order():
    """The first turns cells into ones that the second spares."""
    model = Model(LINEAR, populations=[Population("a", initial=0.5), Population("c")])
    drugs = [Chemotherapy([0], 1, 0.5, into="c"), Chemotherapy([0], 0.2, 10, sensitivity={"c": 0})]

    def rates(t, u):
        return [-(4**-t + 0.2 * 2 ** (-t / 10)) * u[0], 4**-t * u[0]]

    exact = solve_ivp(rates, (0, 20), [0.5, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    result = solve(model, POINT, treatments=drugs, times=20)
    assert [result.of(name).mass for name in "ac"] == pytest.approx(exact, rel=1e-5)


@pytest.mark.slow
def test_a_substance_is_made_of_another_and_a_rate_may_vanish_to_rounding():
    chain = [Substance("d", 1, reaction="rho"), Substance("g", 1, reaction="d - 5 * g")]
    turns = [Transition("a", "b", "0.1 * (1 - a - b)"), Transition("b", "a", "0.1 * (rho - a)")]
    model = Model(LINEAR, populations=HALVES, transitions=turns, substances=chain)
    result = solve(model, POINT, initial=0.5, times=2)
    assert result.of("g").mass == pytest.approx(0.18 + 0.02 * np.exp(-10), rel=1e-4)


@pytest.mark.parametrize("chi", [2, 300])
def test_cells_that_climb_settle_at_the_fermi_distribution(chi):
    """Without a net flux, logit ρ = χ s / D + constant. The steep one is upwinded."""
    model = Model(
        LINEAR,
        populations=[Population("cells", climbs={"scent": chi})],
        substances=[Substance("scent", 0, initial="x")],
    )
    result = solve(model, meshes.box(1, 0.02), initial=0.5, times=5)
    exact = 1 / (1 + np.exp(-chi * (result.points[:, 0] - 0.5)))
    assert result.density() == pytest.approx(exact, abs=1e-4 if chi == 2 else 0.05)
    assert_sound(result)
    assert result.summary["mass_moved"] < 1e-6


@pytest.mark.slow
def test_substances_ignore_the_cells_motility_and_have_boundaries_of_their_own():
    """s'' = s with s(0) = 3 and an outflow of s at x = 1, so s = 3 e^−x."""
    ends = {"xmin": 3, "xmax": {"flux": "-air"}}
    air = Substance("air", 1, reaction="-air", fixed=ends)
    model = Model(LINEAR, motility="step(0.3 - x)", substances=[air])
    result = solve(model, meshes.box([1, 0.1], 0.02), fixed={"xmin": 0.5}, times=10)
    x = result.points[:, 0]
    assert result.of("air").density() == pytest.approx(3 * np.exp(-x), rel=2e-4)
    assert result.of("air").flux == pytest.approx({"xmin": 0.3, "xmax": -0.3 / np.e}, rel=1e-3)
    assert result.density() == pytest.approx(0.5 * (x < 0.31), abs=1e-4)
    assert_sound(result)


def test_two_colours_cross_between_their_reservoirs():
    """The sum is even, so each is linear and flows at D f(ρ) (1 − ρ) times its slope."""
    colours = [Population("red", fixed={"xmin": 0.8}), Population("blue", fixed={"xmax": 0.8})]
    result = solve(Model(LINEAR, populations=colours), meshes.box(1, 0.1), times=100)
    tracer = (1 - 0.44 / 1.56) * 1.2 / (1.2 + 0.4 * 0.44 / 1.56)
    assert result.of("red").density() == pytest.approx(0.8 * (1 - result.points[:, 0]), abs=1e-5)
    assert result.of("red").flux["xmin"] == pytest.approx(tracer * 0.2 * 0.8, rel=1e-4)
    assert result.flux["xmin"] == pytest.approx(0, abs=1e-6)
    assert_sound(result)


def starving(rate):
    return Model(
        ContactLaw(0.95, diffusivity=0.13),
        populations=[Population("viable", growth="0.05 * air"), Population("dead", motility=0)],
        transitions=[Transition("viable", "dead", rate)],
        substances=[
            Substance(
                "air", 1.3, initial=1, reaction="0.1 * (1 - rho) * (1 - air) - 0.5 * viable * air"
            )
        ],
    )


@pytest.mark.slow
def test_a_step_in_a_substance_is_the_limit_of_smooth_ones():
    given = {"initial": Gaussian([0, 0], 3, 0.5), "times": 60}
    square = meshes.box([20, 20], 0.5)
    sharp = solve(starving("0.05 * step(0.3 - air)"), square, **given)
    smooth = solve(starving("0.025 * (1 + tanh((0.3 - air) / 0.0001))"), square, **given)
    assert sharp.of("dead").mass == pytest.approx(smooth.of("dead").mass, rel=2e-3)
    assert sharp.summary["steps"] < 1000
    assert_sound(sharp)


@pytest.mark.slow
def test_the_live_nodes_change_nothing_and_nor_does_petsc():
    model = replace(starving("0.05 * (1 - air)**2"), motility="step(30 - x)")
    given = {"initial": Ball([25, 5], 4, 0.5), "times": 30}
    given["treatments"] = Resection(10, mask=lambda x: np.hypot(x[0] - 24, x[1] - 4) < 2)
    square = meshes.box([160, 160], 1)
    whole = solve(model, square, restrict=False, **given)
    for petsc in ({}, {"pc_type": "lu"}):
        live = solve(model, square, petsc=petsc, **given)
        assert live.of("air").density()[-1] == 1 and not live.of("viable").density()[-1]
        for name in model.names:
            assert np.abs(live.of(name).density() - whole.of(name).density()).max() < 1e-4
        assert_sound(live)


def test_a_sink_that_empties_a_substance_is_cut_where_it_acts():
    air = Substance("air", 0, initial=1, reaction="-step(0.5 - x)")
    result = solve(Model(LINEAR, substances=[air]), meshes.box(1, 0.2), times=3)
    assert result.of("air").density() == pytest.approx([0, 0, 0, 1, 1, 1], abs=1e-12)
    assert "out-of-bounds" in result.warnings[0]
    assert_sound(result)


@pytest.mark.slow
def test_singular_reactions_and_a_law_of_ones_own():
    gompertz = Population(
        "a", CustomLaw(lambda rho: 1 + rho), 1, reaction="growth * a * log(1 / rho)"
    )
    model = Model(LINEAR, populations=[gompertz, Population("none")])
    result = solve(model, POINT, initial=0.25, times=np.log(2), tolerance=1e-6)
    assert result.mass == pytest.approx(0.5, rel=1e-4) and result.of("none").mass == 0
    assert solve(model, POINT, times=5).mass == 0


def test_a_pulse_in_a_transition_is_not_missed():
    pulse = Transition("a", "b", "100 * step(t - 50) * step(50.01 - t) * (1 + 0 * b)")
    model = Model(LINEAR, populations=[Population("a"), Population("b")], transitions=[pulse])
    result = solve(model, POINT, initial=0.5, times=100, tolerance=1e-6)
    assert result.of("a").mass == pytest.approx(0.5 / np.e, rel=1e-4)


@pytest.mark.slow
def test_a_simulation_takes_the_same_steps():
    model, square = starving("0.05 * (1 - air)"), meshes.box([10, 10], 0.5)
    run = Simulation(model, square, initial=Gaussian([0, 0], 3, 0.5))
    for time in (10, 20):
        run.advance(time)
    whole = solve(model, square, initial=Gaussian([0, 0], 3, 0.5), times=[10, 20])
    assert run.density(name="air") == pytest.approx(whole.of("air").density(), abs=1e-9)
    assert run.budget == pytest.approx({k: whole.summary["budget"][k] for k in run.budget})
    run.update(transitions=[])
    run.advance(30)
    assert run.density(name="dead") == pytest.approx(whole.of("dead").density(), abs=1e-9)
    with pytest.raises(InputError, match="nor replace their densities"):
        run.update(density=0.1)
    run.update(substances=[replace(model.substances[0], diffusivity=2)])
    with pytest.raises(InputError, match="nor replace their densities"):
        run.update(substances=[replace(model.substances[0], initial=0.7)])
    with pytest.raises(InputError, match="mixing needs populations"):
        Model(model.law, mixing="mean-field")


@pytest.mark.slow
def test_the_estimate_covers_each_fields_error():
    model, given = (
        starving("0.05 * (1 - air)**2"),
        {"initial": Gaussian(None, 3, 0.5), "times": 150},
    )
    fine = solve(model, meshes.ball(40, 0.05, radial=True), tolerance=1e-6, **given)
    run = solve(model, meshes.ball(40, 0.5, radial=True), estimate_error=True, **given)
    for name in ("viable", "dead"):
        error = abs(run.of(name).mass / fine.of(name).mass - 1)
        assert error < run.summary["populations"][name]["errors"]["mass"] < 10 * error + 0.005


@pytest.mark.parametrize(
    ("keys", "given", "message"),
    [
        ({"populations": [Population("a"), Population("A")]}, {}, "'A' is taken"),
        ({"populations": [Population("time")]}, {}, "'time' is taken"),
        ({"populations": [Population("a b")]}, {}, "cannot name a population"),
        ({"populations": ["a"]}, {}, "list of femdiff.Population"),
        ({"populations": HALVES[:1]}, {}, "shares add up to 0.5"),
        ({"populations": HALVES, "reaction": "rho"}, {}, "Give each its reaction"),
        ({"populations": HALVES, "mixing": "fast"}, {}, "'fast' is not known"),
        ({"populations": HALVES}, {"steady": True, "times": ()}, "steady state cannot"),
        ({"populations": HALVES, "transitions": Transition("a", "c", 1)}, {}, "no population 'c'"),
        ({"populations": HALVES, "transitions": Transition("a", "a", 1)}, {}, "to itself"),
        (
            {"populations": HALVES, "transitions": Transition("a", "b", "b - 0.5")},
            {},
            "not negative",
        ),
        ({"populations": [Population("a", initial=0.6)]}, {"initial": 0.6}, "add up to 1.2"),
        ({"populations": [Population("a", reaction="1 / a")]}, {}, "must be finite"),
        ({"populations": [Population("a", climbs={"air": 1})]}, {}, "has no substances"),
        ({"populations": [Population("a", fixed={"left": 1})]}, {}, "no boundary 'left'"),
        ({"substances": [Substance("s", 1, initial="x - 0.5")]}, {}, "not negative"),
        (
            {"substances": [Substance("s", 1)], "reaction": lambda rho, x, t: rho},
            {},
            "be a formula",
        ),
        ({}, {"treatments": Chemotherapy([1], 1, 1, into="dead")}, "has no populations"),
        (
            {"populations": [Population("a"), Population("b", fixed={"xmin": 0.5})]},
            {"fixed": {"xmin": 0.7}},
            "add up to 1.2 on a boundary",
        ),
        (
            {"populations": [Population("a"), Population("b", fixed={"xmin": {"flux": 1}})]},
            {"fixed": {"xmin": 0.7}},
            "same kind of condition",
        ),
    ],
)
def test_refusals(keys, given, message):
    with pytest.raises(InputError, match=message):
        solve(Model(LINEAR, **keys), POINT, **({"times": 1} | given))
