"""A sounding's posterior, and the checks that an amortised posterior made of itself."""

import numpy as np
import xarray
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from aem.errors import InputError
from aem.inversion.posterior.prior import cell_middles
from aem.products import style
from aem.products.colouring import CONDUCTIVITY
from aem.products.probability import probability_density, require_posterior


def plot_posterior(result: xarray.Dataset, sounding: int) -> Figure:
    """Draw how likely each conductivity is at each depth, and where interfaces may lie.

    Parameters
    ----------
    result : xarray.Dataset
        A posterior, from `aem.MonteCarlo` or `aem.Amortised`.
    sounding : int
        Its index in the result, from 0.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `savefig`.

    Raises
    ------
    InputError
        If the result is not a posterior, or that sounding has none.

    Examples
    --------
    >>> import aem
    >>> figure = aem.products.plot_posterior(aem.datasets.demo_posterior(), 1)
    """
    require_posterior(result)
    if not 0 <= sounding < (count := result.sizes["sounding"]):
        raise InputError(f"there is no sounding {sounding}; give 0 to {count - 1}")
    one = result.isel(sounding=sounding)
    values = np.log10(one.conductivity_percentiles.to_numpy())
    if not np.isfinite(values).all():
        raise InputError(f"sounding {sounding} has no posterior: {one.reason.item()}")
    tops = one.depth_top.to_numpy()
    depths = np.r_[tops, tops[-1] + np.nan_to_num(one.thickness[-1].item(), nan=10)]
    edges, density = probability_density(values, one.percentile.to_numpy())

    figure = Figure(figsize=(7.5, 6), layout="constrained")
    axes, side = figure.subplots(1, 2, sharey=True, width_ratios=[4, 1])
    norm = PowerNorm(0.5, 0, max(np.percentile(density.max(axis=1), 70), 1e-9))
    image = axes.pcolormesh(10**edges, depths, density, cmap="Blues", norm=norm, rasterized=True)
    for name, dashes, label in (
        ("conductivity", "-", "Median"),
        ("conductivity_p10", ":", "10th and 90th percentiles"),
        ("conductivity_p90", ":", None),
    ):
        axes.stairs(
            one[name],
            depths,
            orientation="horizontal",
            baseline=None,
            color="C3",
            ls=dashes,
            label=label,
        )
    if one.doi < depths[-2]:
        axes.axhline(one.doi.item(), color="0.2", lw=0.8, ls="--", label="Depth of investigation")
    axes.set(xscale="log", ylim=(depths[-1], 0), xlabel=CONDUCTIVITY, ylabel="Depth (m)")
    style.plain_log_ticks(axes.xaxis, *10 ** edges[[0, -1]])
    style.title(axes, f"Record {one.record.item() + 1}: {one.reason.item()}"[:70])
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    side.stairs(one.interface_probability, depths, orientation="horizontal", fill=True, color="0.5")
    side.set(xlim=(0, 1), xlabel="Probability of\nan interface")
    figure.colorbar(image, ax=side, extend="max", label="Probability per decade")
    return figure


def network_checks(result: xarray.Dataset) -> Figure:
    """Coverage by depth; and the network's medians and widths against those of Monte Carlo."""
    figure, is_compared = Figure(figsize=(11, 3.9), layout="constrained"), "check_sampled" in result
    coverage, *others = figure.subplots(1, 1 + 2 * is_compared, squeeze=False)[0]
    sound = result.isel(sounding=int(np.argmax(result.status.to_numpy() < 3)))
    middles = cell_middles(sound.thickness.to_numpy()[:-1])
    coverage.plot(100 * result.check_coverage, middles, ".-")
    coverage.axvline(80, color="black", linewidth=0.8)
    coverage.set(xlim=(50, 100), xlabel="Truths within the 80% bars (%)", ylabel="Depth (m)")
    coverage.invert_yaxis()
    style.title(coverage, "Fresh draws from the prior")
    if is_compared:
        both = np.log10([result.check_sampled, result.check_network]).reshape(2, -1, 3)
        parts = ("Medians (S/m)", 10 ** both[..., 1]), ("Widths (decades)", np.ptp(both, axis=2))
        for axes, (name, values) in zip(others, parts, strict=True):
            axes.loglog(*values, ".", markersize=4)
            axes.set(xlabel="Monte Carlo", ylabel="Network")
            style.one_to_one(axes, name)
    return figure
