"""
A sounding's posterior
======================

Monte Carlo samples the earths that fit one sounding over the demonstration's salty channel. The
channel's top and conductivity are well known. Its base is less so, and the basement is only known
to be more resistive.
"""

import aem

result = aem.datasets.demo_posterior()
probability = aem.products.exceedance(result, 0.1).isel(sounding=1)
salty_tops = result.depth_top[1, probability > 0.9]
top, base = salty_tops.min(), salty_tops.max() + 4  # the cells are 4 m thick
print(f"Over 0.1 S/m with a probability above 0.9 from {top:.0f} to {base:.0f} m")
aem.products.plot_posterior(result, 1).savefig("error_bars.png", dpi=100)
