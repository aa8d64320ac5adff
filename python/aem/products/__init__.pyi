from .basement_depth import basement as basement
from .bores import (
    calibrate_basement as calibrate_basement,
    compare_logs as compare_logs,
    plot_log_comparison as plot_log_comparison,
)
from .data_plots import (
    plot_fit as plot_fit,
    plot_posterior as plot_posterior,
    plot_system as plot_system,
)
from .exports import export as export
from .folder import write_products as write_products
from .map_plots import plot_map as plot_map
from .maps import (
    Microlevelling as Microlevelling,
    depth_slices as depth_slices,
    elevation_slices as elevation_slices,
    grid as grid,
    microlevel as microlevel,
    write_grid as write_grid,
)
from .quantities import exceedance as exceedance
from .report import write_report as write_report
from .sections import plot_section as plot_section
from .volumes import plot_volume as plot_volume, write_volume as write_volume
