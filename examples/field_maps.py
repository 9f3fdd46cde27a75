"""Maps of the leading modes in a result of `bgs-mpi svd --u modes.nc`, each beside its time coefficients.

python examples/field_maps.py modes.nc maps.png

It needs xarray, and a field on a grid of two axes.
"""

import sys

import xarray as xr
from matplotlib.figure import Figure

MODES = 3

result = xr.load_dataset(sys.argv[1]).head(mode=MODES)
time = result["coefficients"].dims[0]
if result[time].dtype == object:  # Matplotlib draws no dates of a model's own calendar
    result[time] = result[time].dt.decimal_year
figure = Figure(figsize=(9, 2.3 * result.sizes["mode"]), layout="constrained")
panels = figure.subplots(result.sizes["mode"], 2, sharex="col", squeeze=False)
for number, (left, right) in zip(result["mode"].values, panels, strict=True):
    mode = result.sel(mode=number)
    # Scaled so that the coefficients have unit variance, and the map has the units of the field.
    spread = float(mode["coefficients"].std())
    (mode["modes"].squeeze() * spread).plot(ax=left, center=0, cmap="RdBu_r", cbar_kwargs={"label": ""})
    left.set(facecolor="0.6", title=f"mode {number}: {float(mode['variance_share']):.1%} of the variance")
    (mode["coefficients"] / spread).plot(ax=right, color="black", linewidth=1)
    right.axhline(0, color="0.8", zorder=0)
    right.set(title="", ylabel="standard deviations")
for axes in panels[:-1].flat:
    axes.set_xlabel("")
figure.savefig(sys.argv[2], dpi=100)
