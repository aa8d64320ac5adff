"""
Lateral constraints and a borehole
==================================

Three lines of the demonstration survey are inverted sample by sample, and then all at once with a
bore's log. Each model is drawn towards its neighbours, and the log sharpens the channel.
"""

import numpy as np
from matplotlib.figure import Figure

import aem

folder = aem.datasets.demo_folder()
job = folder / "job.toml"
job.write_text(job.read_text().replace("[input]", '[input]\nlines = ["1004:1006"]'))
results = {"Sample by sample": aem.run(job, output=folder / "alone")}
job.write_text(job.read_text() + '\n[[log]]\nfile = "bore.csv"\n')
results["All at once, with the log"] = aem.run(job, method="aao", output=folder / "together")

(bore,) = aem.read_logs(folder / "bore.csv")
figure = Figure(figsize=(10, 5), layout="constrained")
panels = figure.subplots(2, sharex=True)
for axes, (name, result) in zip(panels, results.items(), strict=True):
    line = result.isel(sounding=np.flatnonzero(result.line == 1005))
    distance = np.broadcast_to(line.x - line.x[0], line.conductivity.T.shape)
    elevation = (line.elevation - line.depth_top - line.thickness / 2).T
    colours = {"norm": "log", "vmin": 0.003, "vmax": 0.3, "shading": "gouraud"}
    image = axes.pcolormesh(distance, elevation, line.conductivity.T, **colours)
    axes.axvline(bore.x - line.x[0].item(), color="crimson", linewidth=1)
    axes.set(ylim=(-30, 115), ylabel="Elevation (m)")
    axes.set_title(name, loc="left")
panels[1].set_xlabel("Distance (m); the bore is red")
figure.colorbar(image, ax=panels, label="Conductivity (S/m)")
figure.savefig("all_at_once.png", dpi=100)
