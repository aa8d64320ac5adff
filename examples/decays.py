"""
Decay curves and their sensitivity
==================================

A helicopter system flies over a buried conductor. The deeper the conductor, the later it shows.
The derivatives say which depths each window sees.
"""

import numpy as np
from matplotlib.figure import Figure

import aem

system = aem.builtin_system("central-loop")
geometry = aem.Geometry(tx_height=35)
figure = Figure(figsize=(10, 4.2), layout="constrained")
decays, sensitivities = figure.subplots(1, 2)

for depth in (20, 60, 150):
    earth = aem.Earth(conductivity=[0.01, 0.3, 0.01], thickness=[depth, 20])
    z = aem.forward(system, earth, geometry).secondary[2]
    decays.loglog(1e3 * system.times, -z, ".-", label=f"0.3 S/m at {depth} m")
z = aem.forward(system, aem.Earth(0.01), geometry).secondary[2]
decays.loglog(1e3 * system.times, -z, "k", label="0.01 S/m alone")
decays.set(xlabel="Time (ms)", ylabel=f"−dBz/dt ({system.units})")
decays.legend(frameon=False)

# The same halfspace, cut into layers of 5 m.
earth = aem.Earth(np.full(120, 0.01), np.full(119, 5.0))
response = aem.forward(system, earth, geometry, derivatives=["conductivity"])
jacobian = response.derivatives["conductivity"][2, :, :-1]  # of Z, without the halfspace
for window in np.linspace(0, len(system.times) - 1, 4).astype(int):
    relative = jacobian[window] / response.secondary[2, window]
    label = f"{1e3 * system.times[window]:.2g} ms"
    sensitivities.plot(relative / relative.max(), 5 * np.arange(119), label=label)
sensitivities.set(xlabel="Sensitivity, relative to its peak", ylabel="Depth (m)", ylim=(590, 0))
sensitivities.legend(frameon=False)
figure.savefig("decays.png", dpi=100)
