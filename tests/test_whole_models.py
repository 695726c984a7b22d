"""Whole models, by dense algebra and by probes: each is right, or is refused with a true reason."""

import warnings

import pytest

import cmbframe as cf
from judging import Case, as_for_large_maps
from recipes import AXES, Recipe, parts_of, random_recipe
from support import PATHS

TOGETHER = [
    Recipe(foreground="gaussian", fit="beta", above=True, second="sums"),
    Recipe(
        "periodic", noise="2d", filter="fourier", fit="noise_scale", second="finer", method="qml"
    ),
    Recipe("flat", noise="red", beam="window", foreground="sources", fit="knee", method="gradient"),
    Recipe(
        "car", "QU", "stokes", "transfer", fit="angle", distortion="rotation", method="gradient"
    ),
    Recipe("globe", "IQU", spectrum="cross", fit="leakage", foreground="template", method="value"),
    Recipe(
        "wcs", noise="dense", foreground="index", fit="slope", second="image", method="forecast"
    ),
    Recipe(
        "plane", filter="function", beam="table", foreground="pixel", second="mask", method="wiener"
    ),
    Recipe("ringset", noise="spectrum", foreground="varying", second="lmin", method="em"),
    Recipe(noise="hits", filter="matrix", fit="calibration", second="frame", method="gradient"),
    Recipe(stokes="QU", foreground="correlated", fit="eb", method="gradient"),
    Recipe(foreground="modulated", fit="amplitude", second="stream", method="gradient"),
    Recipe(fit="distortion", distortion="dipole", second="detectors", method="gradient"),
    Recipe(spectrum="tilt", fit="fwhm", distortion="lensing", method="gradient"),
    Recipe(second="split", method="mcmc"),
]
"""Few models, that have every feature between them."""


def alone(axis, choice):
    """The plainest model that has a feature."""
    needed = [{}, {"stokes": "QU"}, {"geometry": "periodic"}, {"above": True}, {"noise": "red"}]
    needed += [{"foreground": "gaussian"}, {"distortion": "dipole"}]
    needed += [{"foreground": "gaussian", "stokes": "QU"}]
    recipes = (Recipe(**others | {axis: choice}) for others in needed)
    return next(filter(Recipe.is_meaningful, recipes))


ALONE = list(dict.fromkeys(alone(axis, one) for axis, choices in AXES.items() for one in choices))


@pytest.fixture(autouse=True)
def _tiny_models():
    """Short runs say that they are short, and maps with no header that they state no frame."""
    with as_for_large_maps(), warnings.catch_warnings():
        for expected in ("em is over an error bar", "the chains are too short", "states no frame"):
            warnings.filterwarnings("ignore", f".*{expected}", cf.CmbframeWarning)
        yield


def true_refusal(recipe):
    """The reason for which a model cannot be built, if there is one."""
    if recipe.geometry == "plane" and recipe.distortion in ("dipole", "lensing"):
        return 'set representation = "sphere"'
    is_patch = recipe.geometry in ("car", "wcs")
    if is_patch and (recipe.foreground, recipe.second) == ("template", "frame"):
        return "is missing in observed pixels"  # of the map that covers the whole sky
    return None


def judge(recipe):
    if reason := true_refusal(recipe):
        with pytest.raises(cf.InputError, match=reason):
            cf.Model(*parts_of(recipe))
        return
    case = Case(recipe)
    case.check_covariance()
    case.check_simulation()
    case.check_solve()
    for path in PATHS:
        case.check(path)


def test_the_quick_models_have_every_feature():
    assert all(recipe.is_meaningful() for recipe in TOGETHER)
    for axis, choices in AXES.items():
        assert {getattr(recipe, axis) for recipe in TOGETHER} == set(choices)


@pytest.mark.parametrize("recipe", TOGETHER, ids=str)
def test_every_feature_by_both_paths(recipe):
    judge(recipe)


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ALONE, ids=str)
def test_each_feature_alone_by_both_paths(recipe):
    judge(recipe)


@pytest.mark.parametrize(
    "seed", [n if n < 3 else pytest.param(n, marks=pytest.mark.slow) for n in range(100)]
)
def test_a_random_model(seed):
    print(recipe := random_recipe(seed))
    judge(recipe)


def test_the_sums_of_channels_are_in_use():
    limits = Case(TOGETHER[0]).model.system().joint.limits
    assert limits.min() < limits.max()


def test_the_remedy_for_a_plane_that_cannot_be_distorted_works():
    parts = parts_of(Recipe("plane", distortion="dipole"))
    cf.Model(
        *parts._replace(
            geometry=parts.geometry.replace(representation="sphere", lmax=200), spectrum=None
        )
    )


@pytest.mark.parametrize("lost", ["foregrounds", "distortions"])
def test_a_model_that_drops_a_part_fails(lost):
    case = Case(Recipe(foreground="gaussian", distortion="dipole"))
    case.model = cf.Model(*parts_of(case.recipe)._replace(**{lost: []}))
    with pytest.raises(AssertionError, match="S is off"):
        case.check_covariance()
