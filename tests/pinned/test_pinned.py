"""Results stay what they were when they were recorded. See cases.py."""

import numpy as np
import pytest

from pinned.cases import CASES, HERE, outputs

SLOW = ("mcmc_job", "amortised_job", "3d_job", "sampled_in_memory", "several_surveys_job")
# Vector instructions round differently, and a search carries that from one iteration to the next.
ROUNDING = 1e-6


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] if name in SLOW else []) for name in CASES]
)
def test_a_result_is_as_it_was_recorded(name, tmp_path):
    found = outputs(name, tmp_path)
    with np.load(HERE / "outputs" / f"{name}.npz") as recorded:
        for variable, values in recorded.items():
            if values.dtype.kind == "f":
                size = np.abs(values[np.isfinite(values)]).max(initial=0)
                np.testing.assert_allclose(
                    found[variable], values, ROUNDING, ROUNDING * size, err_msg=variable
                )
            else:
                np.testing.assert_array_equal(found[variable], values, err_msg=variable)
