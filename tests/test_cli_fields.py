"""bgs-mpi svd on fields with masks and coordinates, against NumPy's SVD and as xarray shows the result."""

import shutil
import sys
import tracemalloc

import netCDF4
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from snapshots import mass, root
from test_cli import cli  # noqa: F401

import bgs_mpi as bgs
from bgs_mpi.cli import svd
from bgs_mpi.io import memory, netcdf_result

pytestmark = pytest.mark.mpi
costly = pytest.mark.ranks(2)
with_a_rank_on_land = pytest.mark.ranks(3)

RANDOM = np.random.default_rng(3)
TIMES, LAT, LON = 40, np.linspace(-60, 60, 6), np.linspace(0, 100, 5)
SEA = RANDOM.random((6, 5)) > 0.2
# On three and four ranks, the first has nothing but land.
SEA[:2] = False
SIGNAL = 280 + np.einsum(
    "tk,k,kyx->tyx", RANDOM.normal(size=(TIMES, 6)), 0.5 ** np.arange(6), RANDOM.normal(size=(6, 6, 5))
)
SST = np.where(SEA, SIGNAL, np.nan)
AREA = np.cos(np.radians(LAT))[:, None] * np.linspace(1, 2, 5)
COMMAND = "--snapshot-axis 0 --center --modes 4 --json"


def ocean(times=slice(None), units="days since 2000-01-01"):
    days = xr.date_range("2000-01-01", periods=TIMES, freq="10D", calendar="360_day", use_cftime=True)[times]
    dataset = xr.Dataset(
        {"sst": (("time", "lat", "lon"), SST[times], {"units": "K"})}, {"time": days, "lat": LAT, "lon": LON}
    )
    dataset.time.encoding["units"] = units
    return dataset


@pytest.fixture
def run(cli, comm, monkeypatch):  # noqa: F811
    """Rank 0 first calls `prepare`. Streams take 32 snapshots at a time, and writers a few entries."""
    monkeypatch.setattr(svd, "READ_BYTES", 0)
    monkeypatch.setattr(memory, "CHUNK_BYTES", 400)
    # Each rank opens the results for itself.
    monkeypatch.setenv("HDF5_USE_FILE_LOCKING", "FALSE")
    if comm.rank == 0:
        np.save("sst.npy", SST)
        np.save("area.npy", AREA)

    def prepared(command, prepare=lambda: None):
        comm.Barrier()
        if comm.rank == 0:
            prepare()
        return cli(command)

    return prepared


def expected(field=SST, weights=1.0, sea=SEA):
    """Singular values and modes of the centered sea points."""
    roots = np.sqrt(np.broadcast_to(weights, sea.shape)[sea])[:, None]
    U, s, _ = np.linalg.svd(roots * (field - field.mean(axis=0))[:, sea].T, full_matrices=False)
    return s, U / roots


@pytest.mark.parametrize("stream", ["", "--stream"])
def test_a_masked_field_comes_back_on_its_grid(run, stream):
    def save():
        ocean().to_netcdf("sst.nc", encoding={"sst": {"_FillValue": 9.96921e36}})

    report = run(f"svd sst.nc:sst {COMMAND} --product area.npy --u modes.nc {stream}", save).json
    (s, U), result, count = expected(weights=AREA), xr.load_dataset("modes.nc"), np.count_nonzero(SEA)
    assert (report["shape"], report["grid"], report["missing_points"]) == ([count, TIMES], [6, 5], 30 - count)
    assert f"{30 - count} of the 30 points are missing" in report["notes"][-1]
    assert report["singular_values"] == result.singular_values.values.tolist() == pytest.approx(s[:4], rel=1e-11)
    assert report["variance_shares"] == result.variance_share.values.tolist() == pytest.approx(s[:4] ** 2 / (s @ s))
    assert result.modes.dims == ("mode", "lat", "lon") and result.attrs["format_version"] == 1
    assert np.array_equal(result.mask, SEA) and (result.modes.notnull() == result.mask).all()
    assert np.abs(result.modes.values[:, SEA]) == pytest.approx(np.abs(U.T[:4]), abs=1e-10)
    xr.testing.assert_allclose(result["mean"], ocean().sst.mean("time"), rtol=1e-15)
    projected = ((ocean().sst - result["mean"]) * result.weights * result.modes).sum(["lat", "lon"])
    xr.testing.assert_allclose(result.coefficients, projected, atol=1e-10)
    assert result["mean"].units == "K" and result.time.dt.calendar == "360_day"


@pytest.mark.parametrize("dtype", ["f4", "c16"])
@with_a_rank_on_land
def test_arrays_keep_a_row_for_every_point(run, dtype):
    field = (SST if dtype == "f4" else SST + 1j * SST[::-1]).astype(dtype)
    report = run(f"svd field.npy {COMMAND} --u U.npy --mean mean.npy", lambda: np.save("field.npy", field)).json
    U, mean = np.load("U.npy"), np.load("mean.npy")
    assert U.dtype == mean.dtype == dtype and np.array_equal(np.isnan(U), np.tile(~SEA.reshape(-1, 1), 4))
    assert mean.reshape(6, 5) == pytest.approx(field.astype(complex).mean(axis=0), nan_ok=True)
    assert report["singular_values"] == pytest.approx(expected(field.astype(complex))[0][:4], rel=1e-5)
    assert run(f"svd field.npy {COMMAND} --u modes.nc").status == 0
    with netCDF4.Dataset("modes.nc") as file:
        file.set_auto_mask(False)
        assert file["modes"].dimensions == ("mode", "axis_1", "axis_2")
        np.testing.assert_array_equal(file["modes"][:].view(dtype).reshape(4, 30).T, U)
        assert file["coefficients"][:].view(dtype) == pytest.approx(
            (field - mean.reshape(6, 5))[:, SEA] @ U[SEA.ravel()].conj(), abs=1e-3
        )


@costly
def test_modes_beyond_the_rank_stay_off_the_land(run):
    report = run("svd sst.npy --snapshot-axis 0 --center --u U.npy --json").json
    U = np.load("U.npy")[SEA.ravel()]
    assert report["modes"] == len(U) and pytest.approx(np.eye(len(U)), abs=1e-14) == U.T @ U


@pytest.mark.parametrize("stream", ["", "--stream"])
@pytest.mark.parametrize(
    ("time", "value", "words"), [(0, np.nan, "is nan"), (35, np.nan, "is nan"), (35, np.inf, "is inf")]
)
@with_a_rank_on_land
def test_a_gap_is_refused_with_its_place_unless_it_has_no_weight(run, stream, time, value, words):
    (y, x), field, weights = np.argwhere(SEA)[-1], SST.copy(), AREA.copy()
    field[time, y, x], weights[y, x] = value, 0

    def save():
        np.save("a.npy", field[:33]), np.save("b.npy", field[33:]), np.save("w.npy", weights)

    result = run(f"svd a.npy b.npy {COMMAND} {stream}", save)
    place = f"{'ab'[time > 33]}.npy: the entry at [{time % 33}, {y}, {x}] (counted from 0) {words}"
    assert (result.status, result.out) == (2, "") and place in result.err
    report = run(f"svd a.npy b.npy {COMMAND} {stream} --product w.npy --u U.npy").json
    sea = SEA & (weights > 0)
    assert report["singular_values"] == pytest.approx(expected(SST, weights, sea)[0][:4], rel=1e-11)
    assert np.array_equal(np.isfinite(np.load("U.npy")[:, 0]), sea.ravel()) and report["shape"][0] == sea.sum()


@costly
@pytest.mark.parametrize("stream", ["", "--stream"])
def test_nothing_but_missing_points(run, stream):
    result = run(f"svd land.npy {COMMAND} {stream}", lambda: np.save("land.npy", SST[:, :2]))
    assert result.status == 2 and "no point has a value" in result.err


def on_grid(values, *dimensions, **coordinates):
    return lambda: xr.DataArray(values, coordinates, dimensions, name="w").to_netcdf("w.nc")


@costly
@pytest.mark.parametrize(
    ("name", "save", "meant"),
    [
        ("w.npy", lambda: np.save("w.npy", AREA.ravel()), AREA),
        ("w.npy", lambda: np.save("w.npy", np.where(SEA, AREA, np.nan)[None]), AREA),
        ("w.npy", lambda: np.save("w.npy", AREA[:, :1]), AREA[:, :1]),
        ("w.npy", lambda: np.save("w.npy", AREA[:, 0]), AREA[:, :1]),
        ("w.csv", lambda: np.savetxt("w.csv", AREA, delimiter=","), AREA),
        ("w.nc", on_grid(np.where(SEA, AREA, np.nan).T, "lon", "lat", lat=LAT.astype("f4")), AREA),
        ("w.nc", on_grid(AREA[0], "lon"), AREA[0]),
    ],
    ids=["flat", "masked", "column", "latitudes", "table", "transposed", "named"],
)
def test_forms_of_weights(run, name, save, meant):
    levels = np.stack([SST, SST[::-1] ** 2 / 280], axis=1)
    dataset = xr.Dataset({"u": (("time", "depth", "lat", "lon"), levels), "top": ocean().sst})
    result = run(f"svd sea.nc:top {COMMAND} --product {name}", lambda: (save(), dataset.to_netcdf("sea.nc")))
    assert result.json["singular_values"] == pytest.approx(expected(weights=meant)[0][:4], rel=1e-11)
    assert "differs" not in result.out
    result = run(f"svd sea.nc:u {COMMAND} --product {name}")
    if name == "w.npy" and np.load(name).shape == (30,):
        assert "60 weights, or an array that fits their grid of 2 x 6 x 5" in result.err
    else:
        assert result.json["singular_values"] == pytest.approx(expected(levels, meant, np.stack([SEA, SEA]))[0][:4])


@costly
def test_weights_that_do_not_fit(run):
    def complaint(weights, snapshots="sst.npy"):
        result = run(f"svd {snapshots} {COMMAND} --product w.npy", lambda: np.save("w.npy", weights))
        assert result.status == 2
        return result.err

    y, x = np.argwhere(SEA)[-1]
    assert "is 5 x 6, but" in complaint(AREA.T)
    for wrong in (np.nan, -1.0):
        assert f"[{y}, {x}] (counted from 0) is {wrong}" in complaint(
            np.where(AREA[y, x] * (LAT[:, None] == LAT[y]) == AREA, wrong, 1)
        )
    run("info", lambda: (np.save("square.npy", SST[:, 1:]), ocean().to_netcdf("sst.nc")))
    assert "is 5, but" in complaint(AREA[1:, 0], "square.npy")
    result = run("svd sst.nc --snapshot-axis 0 --product w.nc", on_grid(AREA, "lat", "lon", lat=LAT[::-1]))
    assert any(line.startswith("warning") and "its lat differs" in line for line in result.out.splitlines())


@pytest.mark.parametrize("name", ["B.npz", "B.npy"])
@with_a_rank_on_land
def test_a_matrix_loses_the_rows_and_columns_of_missing_points(run, name):
    B, sea = scipy.sparse.csr_matrix(mass(30)), SEA.ravel()
    save = (lambda: scipy.sparse.save_npz(name, B)) if name == "B.npz" else (lambda: np.save(name, B.toarray()))
    s = run(f"svd sst.npy {COMMAND} --product {name}", save).json["singular_values"]
    centered = (SST - SST.mean(axis=0))[:, SEA].T
    assert s == pytest.approx(np.linalg.svd(root(B[sea][:, sea]) @ centered, compute_uv=False)[:4], rel=1e-11)


@pytest.mark.ranks(1)
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_packed_files_that_count_time_from_their_own_start(run, form):
    def save():
        packing = {"sst": {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 280.0, "_FillValue": -32768}}
        for k, units in enumerate(["days since 2000-01-01", "hours since 2000-07-21"]):
            part = ocean(slice(20 * k, 20 * k + 20), units)
            part["time_bounds"] = ("time", "ends"), np.c_[part.time, part.time]
            part.time.attrs["bounds"] = "time_bounds"
            part.assign_coords(member=k).to_netcdf(f"part{k}.nc", format=form, encoding=packing)
        shutil.copy("part0.nc", "part2.nc")

    report = run(f"svd part[01].nc {COMMAND} --u modes.nc", save).json
    stored = np.concatenate([xr.load_dataset(f"part{k}.nc").sst for k in (0, 1)])
    assert report["singular_values"] == pytest.approx(expected(stored)[0][:4], rel=1e-11)
    result = xr.load_dataset("modes.nc")
    assert np.array_equal(result.time, ocean().time) and np.array_equal(result.time_bounds[:, 1], ocean().time)
    assert result.coefficients.member.values.tolist() == [0] * 20 + [1] * 20
    assert "time runs backwards" in run(f"svd part?.nc {COMMAND} --u modes.nc").out
    other = ocean(slice(20, 40)).isel(lat=[1, 0, 2, 3, 4, 5]).convert_calendar("noleap", align_on="year")
    out = run(f"svd part[01].nc {COMMAND} --u modes.nc", lambda: other.to_netcdf("part1.nc")).out
    assert (
        "differ in lat" in out
        and "calendars 360_day and noleap" in out
        and "time" not in xr.load_dataset("modes.nc").coords
    )


@costly
def test_a_curvilinear_grid_in_a_file_for_each_time(run):
    def save():
        for k in range(5):
            with netCDF4.Dataset(f"step{k}.nc", "w") as file:
                for name, size in [("time", None), ("mode", 6), ("x", 5), ("corner", 4)]:
                    file.createDimension(name, size)
                file.createVariable("time", "f8", "time")[:] = k / 4
                file.createVariable("label", str, "time")[0] = f"step {k}"
                file.createVariable("crs", "S1").grid_mapping_name = "latitude_longitude"
                file.createVariable("corners", "f4", ("mode", "x", "corner"))[:] = AREA[..., None]
                file.createVariable("mean", "f8", ("mode", "x"))[:] = AREA
                file["mean"].bounds = "corners"
                group = file.createGroup("ocean")
                for name in ("u", "height"):
                    group.createVariable(name, "f8", ("time", "mode", "x"))[:] = np.ma.masked_invalid(SST[k : k + 1])
                group["u"].setncatts({"coordinates": "mean label height absent", "grid_mapping": "crs"})

    report = run("svd step*.nc:ocean/u --center --u modes.nc --json", save).json
    result = xr.load_dataset("modes.nc")
    assert report["singular_values"] == pytest.approx(expected(SST[:5])[0], abs=1e-11)
    assert result.modes.dims == ("mode", "mode_input", "x") and np.array_equal(result.modes.mean_input, AREA)
    assert result.mean_input.bounds == "corners" and result[result.modes.grid_mapping].grid_mapping_name
    assert result.time.values.tolist() == [0, 0.25, 0.5, 0.75, 1] and result.coefficients.label[3] == "step 3"
    assert "height" not in result and any("left height out" in note for note in report["notes"])


@costly
@pytest.mark.parametrize(
    ("shape", "options"), [((7, 3), ""), ((7,), ""), ((7,), "--snapshot-axis 0"), ((7, 3), "--center --rtol 0.1")]
)
def test_results_without_a_grid_or_without_modes(run, shape, options):
    assert run(f"svd ones.npy {options} --u modes.nc", lambda: np.save("ones.npy", np.ones(shape))).status == 0
    result = xr.load_dataset("modes.nc")
    rebuilt = (result.modes * result.coefficients).sum("mode") + result.get("mean", 0)
    assert rebuilt.values.reshape(shape) == pytest.approx(1)


def test_a_failed_write_leaves_the_earlier_result(run, monkeypatch):
    def fail(*_):
        raise RuntimeError("NetCDF: HDF error")

    assert run(f"svd sst.npy {COMMAND} --u modes.nc").status == 0
    monkeypatch.setattr(netcdf_result, "_put", fail)
    result = run("svd sst.npy --snapshot-axis 0 --u modes.nc")
    assert result.status == 2 and "cannot write modes.nc" in result.err
    assert xr.load_dataset("modes.nc").sizes["mode"] == 4
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    assert "pip install netCDF4" in run("svd absent.npy --u modes.nc").err


@pytest.mark.ranks(1)
def test_the_memory_of_a_stream_does_not_follow_its_length(run, monkeypatch):
    monkeypatch.setattr(memory, "CHUNK_BYTES", 2**18)
    patterns, peaks = np.where(np.arange(4000) % 5, RANDOM.normal(size=(3, 4000)), np.nan), []
    for count in (64, 64, 640):
        np.save("long.npy", RANDOM.normal(size=(count, 3)) @ patterns)
        tracemalloc.start()
        assert run(f"svd long.npy {COMMAND} --stream --u modes.nc").status == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.05 * 576 * 4000 * 8


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("stream", ["", "--stream"])
def test_public_sea_surface_temperatures(run, monkeypatch, data, stream):
    monkeypatch.setattr(memory, "CHUNK_BYTES", 2**22)
    path = data / "sst_ndjfm_anom.nc"
    report = run(f"svd {path}:sst {COMMAND} --u modes.nc {stream}").json
    assert report["shape"] == [450, 50]
    assert report["singular_values"][:3] == pytest.approx([54.425, 29.121, 22.102], abs=5e-4)
    xr.testing.assert_equal(xr.load_dataset("modes.nc").mask == 1, xr.load_dataset(path).sst.notnull().all("time"))
    with pytest.raises(bgs.InputError, match="Only bgs-mpi svd"):
        bgs.read(f"{path}:sst", snapshot_axis=0)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@costly
def test_files_that_disagree_on_what_their_entries_mean(run, form):
    square = ocean().isel(lat=slice(5), time=slice(8)).fillna(280)
    later = square.isel(time=slice(4, None))

    def outcome(second, options=""):
        def save():
            square.isel(time=slice(4)).to_netcdf("year_1.nc", format=form)
            second.to_netcdf("year_2.nc", format=form)

        return run(f"svd year_1.nc year_2.nc {COMMAND} {options}", save)

    def doubts(second, options=""):
        return [note for note in outcome(second, options).json["notes"] if note.startswith("year_1.nc to")]

    assert doubts(later.assign_coords(lat=(later.lat + 1e-5).astype("f4"))) == []
    for options in ("", "--u modes.nc"):
        (doubt,) = doubts(later.isel(lat=slice(None, None, -1)), options)
        assert "the files differ in lat" in doubt
    assert "units (K, degC)" in doubts(later.assign(sst=later.sst.assign_attrs(units="degC")))[0]
    assert "time repeats" in doubts(square.isel(time=slice(3, None)), "--u modes.nc")[0]
    refused = outcome(later.transpose("time", "lon", "lat"))
    assert refused.status == 2 and "(time, lon, lat), but those of year_1.nc are (time, lat, lon)" in refused.err


@pytest.mark.parametrize("step", [1, -1])
@costly
def test_weights_on_dimensions_of_other_names_are_compared_too(run, step):
    def save():
        ocean().to_netcdf("sst.nc")
        xr.DataArray(AREA[::step], {"latitude": LAT[::step], "longitude": LON}).to_netcdf("area.nc")

    notes = run(f"svd sst.nc {COMMAND} --product area.nc", save).json["notes"]
    assert any("its latitude differs" in note for note in notes) == (step == -1)


@pytest.mark.parametrize("axis", ["", "--snapshot-axis -1"])
@costly
def test_a_mask_that_is_read_as_gaps_gets_the_right_axis(run, axis):
    flat = xr.DataArray(SST.reshape(TIMES, -1), dims=("time", "station"))
    refused = run(f"svd flat.nc {axis}", lambda: flat.to_netcdf("flat.nc"))
    assert refused.status == 2 and "give --snapshot-axis 0" in refused.err
