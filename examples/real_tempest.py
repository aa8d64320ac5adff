"""
A real fixed-wing line
======================

One of ga-aem's own control files runs as it stands, on TEMPEST data from Geoscience Australia's
AusAEM 2020 survey. The files are downloaded the first time.
"""

import tempfile

import aem

with tempfile.TemporaryDirectory() as temporary:
    folder = aem.datasets.real_survey("tempest", temporary)
    result = aem.run(folder / "galeisbstdem/galeisbstdem-xzamplitude-solve-offsets.con")
misfit, doi = result.misfit.median(), result.doi.median()
print(f"Median misfit {misfit:.2f}, depth of investigation {doi:.0f} m")
aem.products.plot_section(result).savefig("real_tempest.png", dpi=100)
