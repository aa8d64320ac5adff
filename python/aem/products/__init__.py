"""Maps, sections and reports from layered models (Billabong Creek report, section 6).

`models` is always a result, or what `aem.read_models` returns. The names in `__all__` are public.
"""

from aem.products.basement import basement, calibrate_basement
from aem.products.data_plots import plot_fit, plot_system
from aem.products.folder import write_products
from aem.products.log_comparison import compare_logs, plot_log_comparison
from aem.products.map_plots import plot_map
from aem.products.maps import depth_slices, elevation_slices, grid, microlevel, write_grid
from aem.products.posterior_plots import plot_posterior
from aem.products.probability import exceedance
from aem.products.report import write_report
from aem.products.sections import plot_section
from aem.products.volumes import plot_volume, write_volume
from aem.spatial.levelling import Microlevelling

__all__ = [
    "Microlevelling",
    "basement",
    "calibrate_basement",
    "compare_logs",
    "depth_slices",
    "elevation_slices",
    "exceedance",
    "grid",
    "microlevel",
    "plot_fit",
    "plot_log_comparison",
    "plot_map",
    "plot_posterior",
    "plot_section",
    "plot_system",
    "plot_volume",
    "write_grid",
    "write_products",
    "write_report",
    "write_volume",
]
