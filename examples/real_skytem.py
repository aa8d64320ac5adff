"""
Published models, correlated
============================

The US Geological Survey published SkyTEM models of north-east Wisconsin (Minsley and others 2021).
Lateral correlation needs only the models and their uncertainties, and not the data. The files are
downloaded the first time.
"""

import tempfile

import numpy as np

import aem

with tempfile.TemporaryDirectory() as temporary:
    file = aem.datasets.real_survey("wisconsin", temporary) / "model/skytem_inverted_models.csv"
    published = aem.read_models(file, {"uncertainty": "RHO_I_STD"}, uncertainty_units="ln")
correlated = aem.correlate(published)
for name, models in (("Published", published), ("Correlated", correlated)):
    steps = np.diff(np.log10(models.conductivity), axis=0)
    print(f"{name}: {np.sqrt(np.mean(steps**2)):.2f} decades from one sounding to the next")
(image,) = aem.products.depth_slices(correlated, [10, 20])
aem.products.plot_map(image, resistivity=True).savefig("real_skytem.png", dpi=100)
