"""The table of quantities that are products, beside the conductivity.

To add one, write a function in a module of its own, and give it a line in `PRODUCTS`:

    def conductance(layered: LayeredModels, options: ProductOptions) -> list[Quantity]:
        values = 100 * interval_mean(layered.conductivity, layered.depth_top, 0, 100)
        return [Quantity("conductance", values, "conductance to 100 m", "S", is_log=True)]

It returns no quantity for a result that lacks what it needs, and may return several.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from aem.products import basement_depth as basement, quantities
from aem.products.layered import LayeredModels, filled
from aem.products.options import ProductOptions
from aem.products.quantities import ColourScale, Quantity, axis_label

Compute = Callable[[LayeredModels, ProductOptions], list[Quantity]]


@dataclass(frozen=True)
class PerLayer:
    """Quantities that get a folder of slices and sections each, and a button in the viewer."""

    compute: Compute


@dataclass(frozen=True)
class PerSounding:
    """Quantities that get a grid, its picture, a column of a table, and a map in the viewer."""

    compute: Compute
    kind: str = "grids"  # of product, which names its folder and its table
    in_table: bool = True
    in_viewer: bool = True
    # Adapts them for the files of grids, if those differ from the table and the viewer.
    for_grids: Callable[[LayeredModels, list[Quantity]], list[Quantity]] = lambda _, same: same


def _elevation(layered: LayeredModels, options: ProductOptions) -> list[Quantity]:
    return [Quantity("elevation", layered.elevation, "ground elevation", "m")]


def _fit(layered: LayeredModels, options: ProductOptions) -> list[Quantity]:
    doi = Quantity("doi", layered.doi, "depth of investigation", "m", (1, np.inf), is_log=True)
    misfit = Quantity("misfit", layered.misfit, "misfit Φd", is_log=True, menu_name="Misfit")
    return [
        replace(doi, scale=replace(doi.colour_scale, colour_map="cividis_r")),
        replace(misfit, scale=replace(misfit.colour_scale, limits=(0.1, 10), colour_map="RdBu_r")),
    ]


def _without_gaps(layered: LayeredModels, stored: list[Quantity]) -> list[Quantity]:
    """Fill the gaps, so that these share the layers' solve, and colour them linearly."""
    return [
        replace(
            quantity,
            values=filled(np.where(quantity.is_known, quantity.values, np.nan)),
            bounds=None,
            scale=ColourScale(axis_label(quantity.long_name, quantity.units)),
        )
        for quantity in stored
        if quantity.is_known.any()
    ]


BASEMENT = PerSounding(basement.surface, "basement", in_viewer=False, for_grids=basement.for_grids)
PRODUCTS: list[PerLayer | PerSounding] = [
    PerLayer(quantities.probability),
    PerLayer(quantities.chargeability),
    PerSounding(_elevation, in_table=False, in_viewer=False, for_grids=_without_gaps),
    PerSounding(_fit, in_table=False, for_grids=_without_gaps),
    BASEMENT,
]


def per_layer(layered: LayeredModels, options: ProductOptions) -> list[Quantity]:
    """Return the quantities that these models have for each layer, other than conductivity."""
    products = [product for product in PRODUCTS if isinstance(product, PerLayer)]
    return [quantity for product in products for quantity in product.compute(layered, options)]


def per_sounding() -> list[PerSounding]:
    return [product for product in PRODUCTS if isinstance(product, PerSounding)]
