"""On a real cluster: a scheduler and two worker processes, on 127.0.0.1."""

import gc
import os
import threading
import time
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import cmbframe as cf
from cmbframe.interfaces import Preconditioner
from cmbframe.model.instrument.reduced import reduced_samples
from cmbframe.runtime.parallel.cluster import executing
from cmbframe.runtime.run import Run
from cmbframe_healpix import Healpix
from cmbframe_preconditioners import DensePreconditioner, DiagonalPreconditioner
from support import FALSE_ALARM, PROBES, patch, sphere, z_limit

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

PRELOAD = [
    "distributed",
    "cmbframe.io.runfile.loader",
    "cmbframe_healpix",
    "cmbframe_preconditioners",
]


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        # Workers, and those that replace the killed ones, then start with their imports done.
        distributed.utils.get_mp_context().set_forkserver_preload(PRELOAD)
        with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
            yield cluster


@pytest.fixture
def client(cluster):
    """As users make one: it becomes Dask's default, which xarray notices."""
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2, timeout=60)
        yield client


def assert_same(found, expected):
    """Bit for bit, but for the time taken."""
    found, expected = found.copy(), expected.copy()
    for result in (found, expected):
        result["solver"] = result["solver"].to_dataset().drop_vars("seconds")
    xr.testing.assert_equal(found, expected)


def watched(folder, fatal=False):
    """A solver that leaves a file for each set-up, and may kill the first worker to use it."""

    class Watched(DiagonalPreconditioner):
        def prepare(self, system):
            with (folder / f"prepared by {os.getpid()}").open("a") as note:
                note.write("x")
            inner = super().prepare(system)

            def approximate(system, calls=[]):  # noqa: B006 (counts calls in this process)
                calls.append(None)
                if fatal and len(calls) == 2:
                    try:
                        (folder / "died").touch(exist_ok=False)
                        os._exit(1)
                    except FileExistsError:
                        pass
                return inner(system)

            return approximate

    return cf.Solver(preconditioner=Watched(), dense=False)


@pytest.mark.filterwarnings("ignore:.*chains:cmbframe.CmbframeWarning")
@pytest.mark.parametrize(
    "method",
    [cf.ML(mc_error=1, draws=2), cf.MCMC(chains=3, draws=4, warmup=2)],
    ids=["probes and draws", "chains"],
)
def test_workers_give_the_local_result_bit_for_bit(method, client):
    model = patch(size=12, bands=(2, 2400))
    local = cf.infer(model, method, seed=1, solver=PROBES)
    assert_same(cf.infer(model, method, seed=1, solver=PROBES, client=client), local)
    left = client.run(lambda dask_worker: [n for n in dask_worker.plugins if "cmbframe" in n])
    assert not any(left.values())


def test_each_worker_prepares_once_and_a_death_changes_nothing(client, tmp_path, monkeypatch):
    # The look for power above lmax is made on the client.
    monkeypatch.setattr("cmbframe.methods.driver.check_band_limit", lambda *_: None)
    model, method = sphere(nside=4, bands=(2, 11)), cf.ML(mc_error=1)
    result = cf.infer(model, method, seed=1, solver=watched(tmp_path, fatal=True), client=client)
    assert (tmp_path / "died").exists()
    notes = {path.name: path.read_text() for path in tmp_path.glob("prepared*")}
    assert set(notes.values()) == {"x"} and len(notes) >= 2
    assert f"prepared by {os.getpid()}" not in notes
    assert_same(
        result,
        cf.infer(model, method, seed=1, solver=cf.Solver(preconditioner="diagonal", dense=False)),
    )


def test_tasks_carry_none_of_what_was_shared(client, monkeypatch):
    model, sizes, submit = patch(size=64), [], client.submit

    def weighing(*arguments, **options):
        sizes.append(len(arguments[-1]))
        return submit(*arguments, **options)

    monkeypatch.setattr(client, "submit", weighing)
    data = model.data
    with executing(model, client, None) as executor:
        run = Run(model, cf.Solver(), 1, executor=executor)
        found = list(executor.map(lambda j: (data[j], run.model.data is data), range(9)))
    assert found == [(value, True) for value in data[:9]]
    assert len(sizes) == 9 and max(sizes) < 2000 < data.nbytes / 10


def test_a_workers_error_is_raised_as_itself(client):
    solver = cf.Solver(preconditioner="none", max_iterations=2)
    with pytest.raises(cf.ConvergenceError, match="after 2 iterations"):
        cf.infer(patch(), "wiener", seed=1, solver=solver, client=client)


def test_what_cannot_be_sent_or_reached_is_explained(client):
    with executing(patch(), client, None) as executor:
        executor.share(threading.Lock())
        with pytest.raises(cf.InputError, match="must be picklable"):
            list(executor.map(abs, [1]))
    for address in ("", "nothing://127.0.0.1:1"):
        with pytest.raises(cf.InputError, match="scheduler"):
            cf.infer(patch(), seed=1, client=address)


SKY = Healpix(nside=4, lmax=8)
BANDS = cf.BandPowers(bands=(2, 9))
INSTRUMENT = {
    "beam": {"kind": "gaussian", "fwhm_arcmin": 600},
    "noise": {"kind": "one_over_f", "rms": 150, "knee_hz": 0.02, "alpha": 1.5},
}


@pytest.fixture(scope="module")
def streams(tmp_path_factory):
    """Three detectors' files, with a gap, and the model that holds them all in one process."""
    folder, channels = tmp_path_factory.mktemp("streams"), []
    for opening in (50, 70, 85):
        scan = {"kind": "ringset", "rings": 12, "phases": 20, "opening_deg": opening}
        mask = abs(SKY.offsets()["dipole z"]) > 0.1
        channels.append(cf.TimestreamChannel(scan=scan, mask=mask, **INSTRUMENT))
    model = cf.Model(SKY, channels, BANDS).simulate(np.random.default_rng(0)).model
    for j, channel in enumerate(model.channels):
        cf.write_timestream(folder / f"detector{j}.nc", channel)
    return folder, model


def split_model(folder, client):
    channel = cf.SplitChannel(
        split_timestreams=folder / "detector*.nc", client=client, **INSTRUMENT
    )
    return cf.Model(SKY, channel, BANDS)


def exact_solver(model):
    """A solver with the whole model's dense inverse, so that a test makes few trips to workers."""
    invert = DensePreconditioner().prepare(whole := model.system())

    class Exact(Preconditioner):
        def prepare(self, _):
            return lambda system: invert(replace(whole, priors=system.priors))

    return cf.Solver(preconditioner=Exact(), tolerance=1e-6, dense=False)


@pytest.fixture(scope="module")
def exact(streams):
    return exact_solver(streams[1])


def test_split_streams_give_the_map_and_fit_of_whole_ones(streams, exact, client):
    split = split_model(streams[0], client)
    assert split.data.size == 2 * SKY.modes.size + 1
    found, expected = (cf.infer(m, "wiener", seed=1, solver=exact) for m in (split, streams[1]))
    for name in ("maps", "fit"):
        xr.testing.assert_allclose(found[name].dataset, expected[name].dataset, atol=1e-6)
    for name in ("chi2", "samples"):
        total = expected["channels"][name].values.sum()
        assert found["channels"][name].item() == pytest.approx(total)


@pytest.mark.filterwarnings("ignore:the channels cannot tell")  # they have one frequency
def test_they_do_with_polarisation_and_foregrounds(client, tmp_path, rng):
    sky, registry = Healpix(nside=2, lmax=4, stokes="IQU"), cf.Registry()
    sed = {"kind": "power_law", "beta": -3.0, "pivot_ghz": 30}
    spectrum = {"dl": 400, "pivot_ell": 10, "slope": -0.6, "ee": 0.01, "bb": 0.01}
    foregrounds = [
        registry.create("foreground", "gaussian", sed=sed, spectrum=spectrum),
        registry.create("foreground", "template", map=rng.random(sky.map_shape)),
    ]
    options = INSTRUMENT | {"frequency_ghz": 40, "noise": {"kind": "white", "rms": 1}}
    scan, bands = {"kind": "ringset", "rings": 8, "phases": 12}, cf.BandPowers(bands=(2, 5))
    channels = [cf.TimestreamChannel(scan=scan, polariser_deg=a, **options) for a in (0, 45)]
    whole = cf.Model(sky, channels, bands, foregrounds).simulate(rng).model
    for j, channel in enumerate(whole.channels):
        cf.write_timestream(tmp_path / f"{j}.nc", channel)
    channel = cf.SplitChannel(split_timestreams=tmp_path / "?.nc", client=client, **options)
    split, solver = cf.Model(sky, channel, bands, foregrounds), exact_solver(whole)
    found, expected = (cf.infer(m, "wiener", seed=1, solver=solver) for m in (split, whole))
    for name in ("maps", "fit"):
        xr.testing.assert_allclose(found[name].dataset, expected[name].dataset, atol=1e-6)


def test_they_do_with_focal_planes_filters_and_shared_noise(client, tmp_path, rng):
    noise = {"kind": "one_over_f", "rms": 20, "knee_hz": 0.01, "common": {"knee_hz": 0.1}}
    options = INSTRUMENT | {"noise": noise, "filters": [{"kind": "polynomial"}]}
    plane, sky = {"detectors": 3, "radius_deg": 9}, Healpix(nside=2, lmax=4)
    scans = [{"kind": "ringset", "rings": rings, "phases": 12} for rings in (5, 6)]
    channels = [cf.TimestreamChannel(scan=scan, focal_plane=plane, **options) for scan in scans]
    whole = cf.Model(sky, channels, cf.BandPowers(bands=(2, 5))).simulate(rng).model
    for j, channel in enumerate(whole.channels):
        cf.write_timestream(tmp_path / f"{j}.nc", channel)
    channel = cf.SplitChannel(split_timestreams=tmp_path / "?.nc", client=client, **options)
    split, solver = cf.Model(sky, channel, whole.spectrum), exact_solver(whole)
    found, expected = (cf.infer(m, "wiener", seed=1, solver=solver) for m in (split, whole))
    for name in ("maps", "fit"):
        xr.testing.assert_allclose(found[name].dataset, expected[name].dataset, atol=1e-6)


def test_split_streams_give_the_estimate_of_whole_ones(streams, exact, client):
    """Nearly: the forecast that scales the probes sees one depth map in place of three."""
    split, method = split_model(streams[0], client), cf.ML(mc_error=1)
    found = cf.infer(split, method, seed=1, solver=exact, client=client)["estimate"]
    expected = cf.infer(streams[1], method, seed=1, solver=exact)["estimate"]
    for name in ("amplitude", "amplitude_error"):
        assert abs(found[name] - expected[name]) < 0.02 * expected["amplitude_error"]


def test_split_streams_give_the_likelihood_ratio_of_simulated_data(streams, exact, client, rng):
    """What the exchange sampler needs. The noise is put in by hand, so that both models have it."""
    whole, split = streams[1], split_model(streams[0], client)
    sky = whole.system().root @ rng.standard_normal(SKY.modes.size)
    noise = whole.system().noise_root @ rng.standard_normal(whole.system().noise_root.shape[1])
    reduced = reduced_samples(whole.system().response.T @ (whole.system().weight @ noise), 0)

    def change(model, noise):
        data, systems = model.system().response @ sky + noise, map(model.system, np.c_[[0.5, 2]])
        return np.diff([data @ exact.prepare(s)(s).solve(data).weighted for s in systems])

    assert change(split, reduced) == pytest.approx(change(whole, noise), abs=1e-4)


def test_split_noise_has_the_right_distribution(streams, client, rng):
    """``b = R^T W n`` has the covariance ``M``, so ``b^T M^-1 b`` is a chi-square."""
    whole, split = streams[1].system(), split_model(streams[0], client).system()
    values, vectors = np.linalg.eigh((whole.response.T @ whole.weight @ whole.response).as_matrix())
    seen = values > 1e-9 * values[-1]
    noise = [split.noise_root @ rng.standard_normal(split.noise_root.shape[1]) for _ in range(12)]
    white = np.array([split.response.T @ (split.weight @ n) for n in noise]) @ vectors[:, seen]
    white /= np.sqrt(values[seen])
    assert FALSE_ALARM < stats.chi2.cdf(np.sum(white**2), white.size) < 1 - FALSE_ALARM
    assert np.max(abs(white.mean(axis=0))) < z_limit(seen.sum()) / np.sqrt(12)


def test_split_draws_survive_a_death_and_the_streams_are_freed(streams, exact, client):
    model = split_model(streams[0], client)
    before = cf.infer(model, cf.Wiener(draws=1), seed=1, solver=exact)["maps"]
    assert [len(held) for held in client.has_what().values()] != [0, 0]
    os.kill(next(iter(client.run(os.getpid).values())), 9)
    after = cf.infer(model, cf.Wiener(draws=1), seed=1, solver=exact)["maps"]
    xr.testing.assert_allclose(after.dataset, before.dataset, atol=1e-8)
    del model
    deadline = time.monotonic() + 20
    while any(client.has_what().values()):
        assert time.monotonic() < deadline
        gc.collect()


def test_a_run_file_splits_its_streams_and_a_worker_names_a_bad_one(streams, client, cli, tmp_path):
    (tmp_path / "junk.nc").write_text("junk")
    text = """
        seed = 1
        geometry = { kind = "healpix", nside = 4, lmax = 8 }
        method = { kind = "wiener" }
        solver = { preconditioner = "pseudo_inverse" }
        [[channel]]
        split_timestreams = ['FILES']
        beam = { kind = "gaussian", fwhm_arcmin = 600 }
        noise = { kind = "one_over_f", rms = 150, knee_hz = 0.02, alpha = 1.5 }
    """
    run = "run", tmp_path / "run.toml", "--out", tmp_path / "run.nc"
    run[1].write_text(text.replace("FILES", "junk.nc"))
    for options, message in [
        ((), "--scheduler"),
        (("--scheduler", client.scheduler.address), "junk.nc: is not"),
    ]:
        status, _, errors = cli(*run, *options)
        assert status == 2 and message in errors
    run[1].write_text(text.replace("FILES", str(streams[0] / "*.nc")))
    status, _, errors = cli(*run, *options)
    assert status == 0, errors
    expected = cf.infer(streams[1], "wiener", seed=1)["fit"]
    assert cf.open_result(run[3])["fit"]["chi2"].item() == pytest.approx(
        expected["chi2"].item(), rel=0.01
    )
