"""
A depth slice
=============

The mean conductivity from 50 to 70 m down is gridded, and written as a GeoTIFF for a GIS.
"""

import aem

result = aem.datasets.demo_result()
(image,) = aem.products.depth_slices(result, [50, 70], mask_doi=True)
aem.products.write_grid(image, aem.datasets.demo_folder() / "slice.tif")
aem.products.plot_map(image, limits=(0.003, 0.3)).savefig("depth_slice.png", dpi=100)
