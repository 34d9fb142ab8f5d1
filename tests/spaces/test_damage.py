"""The registration of a simulated brain that has a scar, or a mass that has pushed its tissue."""

import numpy as np
import pytest

from fodbids.core.scan import unmask
from fodbids.core.sphere import lengths
from fodbids.core.tensor import fit_tensors
from fodbids.io.templates import OFFLINE_SPACE, find_template
from fodbids.spaces.normalise import anatomy, normalise
from fodbids.spaces.sampling import grid_points, pull


@pytest.fixture(scope="module")
def register(brain):
    """Puts a ball without fibres at a place of the template. With `push`, the ball is new tissue.

    Returns the registration's facts, and how far it has moved the tissue around the ball outwards
    from its true place, in millimetres.
    """
    scan, template = brain.scan, find_template(OFFLINE_SPACE).load()
    fa = fit_tensors(scan.signal, scan.gradients).fa
    sound = anatomy(unmask(scan.b0, scan.mask), unmask(fa, scan.mask), scan.mask)
    world = grid_points(scan.mask.shape, scan.affine)

    def register(place, radius, push):
        centre = world[scan.mask][lengths(brain.template_points - place).argmin()] + 0.1
        away = lengths(world - centre)
        before = np.cbrt((away**3 - push * radius**3).clip(0))
        source = centre + (world - centre) * (before / away)[..., None]
        ill = pull(sound, scan.affine, source)
        ill[away < radius] = [1.2 * np.median(scan.b0), 0.08]
        found = normalise(ill, scan.affine, *template)
        around = (away > radius) & (away < radius + 6) & scan.mask
        true = pull(unmask(brain.template_points, scan.mask), scan.affine, source[around])
        errors = lengths(found.inverse_warp[around] - place) - lengths(true - place)
        return found.facts, np.median(errors)

    return register


def test_the_warp_does_not_close_round_a_scar(register):
    facts, error = register([-25, -18, 20], 10, push=False)
    assert facts["IgnoredVolume"] > 3 and facts["DisplacedVolume"] == 0
    assert abs(error) < 1


def test_the_warp_follows_the_tissue_that_a_mass_has_pushed_aside(register):
    facts, error = register([-30, -15, 32], 20, push=True)
    assert facts["DisplacedVolume"] == pytest.approx(33, rel=0.4)
    assert abs(error) < 2
