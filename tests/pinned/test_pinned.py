"""Results stay what they were when they were recorded. See cases.py."""

import numpy as np
import pytest
from pinned.cases import CASES, HERE, outputs

# Vector instructions round differently. Between AVX-512 and AVX2, a search differs by up to 1e-8.
ROUNDING = 1e-6
# A chain, a network's training or a 3D solve in single precision magnifies that, so these models
# are held to a mean difference in decades.
SENSITIVE = {"mcmc_job": 0.02, "sampled_in_memory": 0.02, "amortised_job": 0.03, "3d_job": 1e-3}


def recorded(name):
    with np.load(HERE / "outputs" / f"{name}.npz") as file:
        return dict(file)


@pytest.mark.parametrize("name", [name for name in CASES if name not in SENSITIVE])
def test_a_result_is_as_it_was_recorded(name, tmp_path):
    result = outputs(name, tmp_path)
    for variable, values in recorded(name).items():
        if values.dtype.kind == "f":
            size = np.abs(values[np.isfinite(values)]).max(initial=0)
            np.testing.assert_allclose(
                result[variable], values, ROUNDING, ROUNDING * size, err_msg=variable
            )
        else:
            np.testing.assert_array_equal(result[variable], values, err_msg=variable)


@pytest.mark.slow
@pytest.mark.parametrize("name", SENSITIVE)
def test_a_result_that_magnifies_rounding_is_near_what_was_recorded(name, tmp_path):
    result, before = outputs(name, tmp_path), recorded(name)
    assert before.keys() <= result.keys()
    change = np.abs(np.log10(result["conductivity"] / before["conductivity"]))
    assert np.nanmean(change) < SENSITIVE[name]
