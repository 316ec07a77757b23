import numpy as np
import pytest
from scipy.integrate import quad

from femdiff import ContactLaw, CustomLaw, InputError, PowerLaw
from tests.references import paper_diffusivity

RHO = np.linspace(0, 1, 21)
LAWS = [
    ContactLaw(0),
    ContactLaw(1, "fcc", 3.0),
    ContactLaw(rates=[0.1, 1, 0.4]),
    PowerLaw(1.5, 2),
    CustomLaw(lambda rho: 1 + np.sin(5 * rho)),
]


@pytest.mark.parametrize("p", [0, 0.05, 0.5, 0.95, 1])
@pytest.mark.parametrize(("lattice", "dim"), [("hex", 2), ("fcc", 3), ("hcp", 3)])
def test_contact_law_is_the_papers(p, lattice, dim):
    assert ContactLaw(p, lattice)(RHO) == pytest.approx(paper_diffusivity(RHO, p, dim), abs=1e-15)


def test_general_rates():
    law = ContactLaw(rates=[0.1, 1, 0.4], diffusivity=3)
    assert law(RHO) == pytest.approx(
        6 * (0.1 * (1 - RHO) ** 2 + 2 * RHO * (1 - RHO) + 0.4 * RHO**2)
    )


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_potential_is_the_integral_also_outside_the_range(law):
    for rho in (-0.3, 0.37, 1.0, 1.4):
        assert law.potential(rho) == pytest.approx(quad(law, 0, rho)[0], abs=1e-7)
    assert law.density(law.potential(RHO[1:-1])) == pytest.approx(RHO[1:-1], abs=1e-10)


def test_custom_law_follows_its_function():
    assert CustomLaw(np.sqrt)(RHO) == pytest.approx(np.sqrt(RHO), abs=1e-8)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ContactLaw(1.1), "between 0 and 1"),
        (lambda: ContactLaw(float("nan")), "finite"),
        (lambda: ContactLaw(0.5, "bcc"), "Did you mean 'fcc'"),
        (lambda: ContactLaw(0.5, rates=[1, 1, 1]), "not both"),
        (lambda: ContactLaw(lattice="fcc", rates=[1, 1, 1]), "5 probabilities"),
        (lambda: PowerLaw(-1), "at least 0"),
        (lambda: CustomLaw(lambda rho: 0.5 - rho), "not negative"),
    ],
)
def test_bad_laws(build, message):
    with pytest.raises(InputError, match=message):
        build()
