"""
A sounding's posterior
======================

Monte Carlo samples the earths that fit one sounding over the demonstration's salty channel. The
channel's top and conductivity are well known. Its base is less so, and the basement is only known
to be more resistive.
"""

import aem

result = aem.datasets.demo_posterior()
chance = aem.products.exceedance(result, 0.1).isel(sounding=1)
salty = result.depth_top[1, chance > 0.9]
print(
    f"Over 0.1 S/m with a probability above 0.9 from {salty.min():.0f} to {salty.max() + 4:.0f} m"
)
aem.products.plot_posterior(result, 1).savefig("error_bars.png", dpi=100)
