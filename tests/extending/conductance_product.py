"""A whole product: one number for each sounding."""

from aem.products.quantities import Quantity
from aem.spatial.profiles import interval_mean


def conductance(layered, options):
    values = 60 * interval_mean(layered.conductivity, layered.depth_top, 0, 60)
    return [Quantity("conductance", values, "conductance to 60 m", "S", is_log=True)]
