import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies as st

import aem
from helpers import oracle
from helpers.synthetic import BIRD, ELEMENTS, LOW, TEMPEST, THREE_LAYERS, earths

EVERYTHING = ["conductivity", "thickness", *ELEMENTS]
TILTED = dict(zip(ELEMENTS, [117, 4, -6, 7, -108, 9, -47, -3, 8, 5], strict=True))
CENTRAL = dict(zip(ELEMENTS, [33, 4, -6, 7, 0, 0, 0, -3, 8, 5], strict=True))
EARTH = aem.Earth([0.03, 0.3, 0.002, 0.08, 0.01], [6, 15, 40, 25])


def assert_near(actual, expected, tolerance):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize(
    ("system", "pose"), [(TEMPEST, TILTED), (LOW, CENTRAL), (LOW, TILTED | {"txrx_dx": -700})]
)
class TestDerivatives:
    @pytest.mark.parametrize("name", ["conductivity", "thickness"])
    def test_layers_match_central_differences(self, system, pose, name):
        geometry, values = aem.Geometry(**pose), getattr(EARTH, name)
        actual = aem.forward(system, EARTH, geometry, EVERYTHING).derivatives[name] * values
        up, down = (
            aem.forward(
                system,
                replace(EARTH, **{name: values * np.exp(step * np.eye(len(values)))}),
                geometry,
            ).secondary
            for step in (1e-4, -1e-4)
        )
        expected = np.moveaxis(up - down, 0, -1) / 2e-4
        for window in range(len(system.times)):
            assert_near(actual[:, window], expected[:, window], 1e-5)

    @pytest.mark.parametrize("name", ELEMENTS)
    def test_geometry_matches_central_differences(self, system, pose, name):
        response = aem.forward(system, EARTH, aem.Geometry(**pose), EVERYTHING)
        moved = aem.forward(
            system, EARTH, aem.Geometry(**pose | {name: pose[name] + np.array([1e-2, -1e-2])})
        )
        for actual, values in (
            (response.derivatives, moved.secondary),
            (response.primary_derivatives, moved.primary),
        ):
            if np.isfinite(values).all() and pose["txrx_dx"] + (values is moved.secondary):
                expected = (values[0] - values[1]) / 2e-2
                np.testing.assert_allclose(
                    actual[name],
                    expected,
                    rtol=0,
                    atol=1e-5 * np.abs(expected).max() + 1e-12 * np.abs(values).max(),
                )


def test_asking_for_derivatives_changes_no_digit_of_the_response():
    plain, full = (
        aem.forward(TEMPEST, EARTH, aem.Geometry(**TILTED), names) for names in ((), EVERYTHING)
    )
    np.testing.assert_array_equal(plain.secondary, full.secondary)
    alone = aem.forward(TEMPEST, EARTH, aem.Geometry(**TILTED), ["rx_pitch", "thickness"])
    for name in ("rx_pitch", "thickness"):
        np.testing.assert_array_equal(alone.derivatives[name], full.derivatives[name])


def test_every_instruction_set_gives_the_portable_answer(monkeypatch, instructions):
    responses = []
    for name in (instructions, "portable"):
        monkeypatch.setenv("AEM_INSTRUCTION_SET", name)
        responses.append(aem.forward(TEMPEST, EARTH, aem.Geometry(**TILTED), EVERYTHING))
    assert oracle.error(responses[0].secondary, responses[1].secondary) < 1e-7
    for name in EVERYTHING:
        assert_near(responses[0].derivatives[name], responses[1].derivatives[name], 1e-7)
    assert (instructions == "portable") == np.array_equal(
        responses[0].secondary, responses[1].secondary
    )


def test_an_unknown_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv("AEM_INSTRUCTION_SET", "avx9")
    with pytest.raises(aem.InputError, match=r"avx9.*portable"):
        aem.forward(TEMPEST, EARTH, aem.Geometry(100))


def test_the_floating_point_mode_is_left_alone():
    code = (
        "import aem; aem.forward(aem.builtin_system('tempest'), aem.Earth(0.1), aem.Geometry(90));"
        "import sys; tiny = sys.float_info.min / 4; assert tiny > 0 and tiny * 4 == "
        "sys.float_info.min"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_batches_broadcast_and_do_not_depend_on_threads():
    earth = aem.Earth(earths(6).conductivity.reshape(6, 1, 3), [20, 30])
    geometry = aem.Geometry(**BIRD | {"tx_height": [90, 110, 130, 150]})
    batch = aem.forward(TEMPEST, earth, geometry, ["conductivity", "rx_pitch"], threads=3)
    assert batch.primary.shape == (6, 4, 3)
    assert batch.derivatives["conductivity"].shape == (6, 4, 3, 15, 3)
    assert batch.derivatives["rx_pitch"].shape == (6, 4, 3, 15)
    single = (
        aem.Earth(earth.conductivity[5, 0], [20, 30]),
        aem.Geometry(**BIRD | {"tx_height": 130}),
    )
    np.testing.assert_array_equal(batch.secondary[5, 2], aem.forward(TEMPEST, *single).secondary)
    np.testing.assert_array_equal(
        batch.secondary, aem.forward(TEMPEST, earth, geometry, threads=1).secondary
    )


def test_an_empty_batch_gives_empty_arrays():
    response = aem.forward(
        TEMPEST, aem.Earth(np.ones((0, 2)), [5]), aem.Geometry(90), ["thickness"]
    )
    assert response.derivatives["thickness"].shape == (0, 3, 15, 1)


@pytest.mark.parametrize("conductivity", [1e-6, 1e-2, 100])
@pytest.mark.parametrize("layers", [1, 200])
def test_the_response_is_finite_and_continuous_at_zero_offset(conductivity, layers):
    earth = aem.Earth(np.full(layers, conductivity), np.full(layers - 1, 2.0))
    response = aem.forward(
        LOW, earth, aem.Geometry(**CENTRAL | {"txrx_dx": [0, 1e-6, 1e-3]}), EVERYTHING
    )
    assert all(
        np.isfinite(values).all() for values in (response.secondary, *response.derivatives.values())
    )
    assert oracle.error(response.secondary[1], response.secondary[0]) < 1e-6
    assert oracle.error(response.secondary[2], response.secondary[0]) < 1e-4
    assert np.isnan(response.primary[0]).all()


@given(
    st.lists(st.tuples(st.floats(-6, 2), st.floats(-1, 3)), min_size=2, max_size=6),
    st.floats(0.05, 0.95),
)
def test_splitting_a_layer_changes_nothing(layers, fraction):
    conductivity, thickness = 10 ** np.transpose(layers)
    whole = aem.Earth(conductivity, thickness[:-1])
    parts = thickness[0] * np.array([fraction, 1 - fraction])
    split = aem.Earth([conductivity[0], *conductivity], [*parts, *thickness[1:-1]])
    actual, expected = (
        aem.forward(TEMPEST, earth, aem.Geometry(**TILTED)).secondary for earth in (split, whole)
    )
    assert oracle.error(actual, expected) < 1e-5


def test_swapping_transmitter_and_receiver_changes_nothing():
    there = aem.Geometry(90, 5, -8, 3, -60, 15, -30, -4, 9, 20)
    back = aem.Geometry(60, -4, 9, 20, 60, -15, 30, 5, -8, 3)
    actual, expected = (aem.forward(TEMPEST, EARTH, pose) for pose in (there, back))
    np.testing.assert_allclose(actual.secondary[2], expected.secondary[2], rtol=1e-10)
    assert actual.primary[2] == pytest.approx(expected.primary[2])


@pytest.mark.parametrize(
    ("pose", "words"),
    [
        ({"tx_height": -5}, "below the ground"),
        ({"tx_height": 30, "txrx_dz": -31}, "receiver is 1 m below"),
        ({"tx_height": 0}, "limit is 0.1 m"),
        ({"tx_height": [30, np.nan]}, "model 1: tx_height is nan"),
        ({"tx_height": 30, "rx_yaw": np.inf}, "rx_yaw is inf"),
    ],
)
def test_a_geometry_out_of_range_is_refused_with_the_limit(pose, words):
    with pytest.raises(aem.InputError, match=words):
        aem.forward(TEMPEST, THREE_LAYERS, aem.Geometry(**pose))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([0.1, -1], [5]), r"conductivity\[1\] is -1"),
        (([0.1, np.nan], [5]), "nan"),
        (([0.1, 0.2], [0]), "thickness"),
        (([0.1, 0.2], [5, 6]), "need 1 thicknesses"),
        (([], []), "0 layers"),
        ((np.ones(1001), np.ones(1000)), "limits are 1 and 1000"),
        (([[1, 2], [3]], [5]), "regular array"),
        (([1j], []), "complex"),
    ],
)
def test_a_wrong_earth_is_refused(arguments, words):
    with pytest.raises(aem.InputError, match=words):
        aem.Earth(*arguments)


def test_a_misspelt_derivative_gets_the_nearest_name():
    with pytest.raises(aem.InputError, match="did you mean 'rx_pitch'"):
        aem.forward(TEMPEST, EARTH, aem.Geometry(90), ["rx_pich"])


@given(st.integers(3, 200), st.floats(10, 2000), st.floats(0.02, 1))
def test_a_layering_grows_evenly_to_its_depth(layers, depth, share):
    first = share * depth / (layers - 1)
    thickness = aem.layer_thicknesses(layers, depth, first)
    assert (len(thickness), thickness.sum(), thickness[0]) == pytest.approx(
        (layers - 1, depth, first)
    )
    np.testing.assert_allclose(thickness[1:] / thickness[:-1], thickness[1] / thickness[0])
