"""What a result carries, its tables, and joining."""

import errno
import functools
import io
import json
import sys
import warnings

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import learnenv_jax as le
from learnenv_jax.circuits.base import Circuit
from learnenv_jax.environments.base import Environment
from learnenv_jax.model import Model
from learnenv_jax.results.provenance import BUILT_IN, with_provenance
from learnenv_jax.results.tables import as_csv, as_text
from learnenv_jax.support.files import exclusive

from ..helpers import DATA, ENV, FIVE
from ..releases.test_released import observed_sweep
from ..run.test_checkpoints import small

pytestmark = pytest.mark.short_runs

OU = le.OrnsteinUhlenbeck
GAMMAS, TAUS = [0.01, 0.02, 0.03, 0.04], [1.0, 2.0]


def swept(over=None, circuit=FIVE, environment=ENV, **options):
    return le.sweep(circuit, environment, over, **{"steps": 1000} | options)


@functools.cache
def whole(seed=0):
    return swept({"gamma": GAMMAS, "tau": TAUS}, realizations=2, seed=seed)


def table(data):
    return pd.read_csv(io.BytesIO(as_csv(data)))


def assert_same_model(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    jax.tree.map(np.testing.assert_array_equal, one, other)


def test_every_public_model_can_be_rebuilt():
    """Reactions are rebuilt from their text."""
    public = {name for name in le.__all__ if isinstance(kind := getattr(le, name), type) and issubclass(kind, Model)}
    assert public - {Circuit.__name__, Environment.__name__, "Reactions"} == set(BUILT_IN) - {"NoEnvironment"}


@pytest.mark.full
def test_models_come_back_from_a_file(tmp_path):
    circuits = {"three": le.LearningCircuit(le.ring(3), nonlinearity=le.Hill(0.3)).knock_out(1), "five": FIVE}
    circuits["sepi"] = le.SEPI(0.3, "euler")
    environment = le.LongRange.from_stiffness([[9, 1], [1, 5]], 0.05, mean=[1, 2], components=2)
    le.save(swept({"spread": [10, 3]}, circuits, environment, engine="scan", steps=10), tmp_path / "a.nc")
    data = le.load(tmp_path / "a.nc")
    assert_same_model(le.models(data), (circuits, environment))
    assert_same_model(le.models(data.sel(circuit="sepi", spread=3)), (circuits["sepi"], environment.replace(spread=3)))
    with pytest.raises(le.InputError, match="no value for tau"):
        le.models(data.drop_vars("tau"))


def test_a_format_1_file_gives_its_models_and_its_ceiling():
    data = le.load(DATA / "format-1.nc")
    circuits, environment = le.models(data.isel(gamma=1, epoch=1))
    assert_same_model(environment, OU(0.05, alpha=60))
    assert [type(circuit) for circuit in circuits.values()] == [le.LearningCircuit, le.SEPI]
    assert le.ceiling(data)[0, 1, 0, 1].item() == pytest.approx(le.ceiling(environment, data.cip[0, 1, 0, 1].item()))


@pytest.mark.parametrize("name", ["this.s", "antigravity", "os.system", "Mutant", ["SEPI"]])
def test_nothing_that_a_file_names_is_imported(name):
    data = whole().assign_attrs(circuit_settings=json.dumps({"class": "LearningCircuit", "nonlinearity": name}))
    for forged in (data, whole().assign_attrs(environment_settings=json.dumps({"class": name}))):
        with pytest.raises(le.InputError, match="not built in"):
            le.models(forged)
    assert not {"this", "antigravity"} & set(sys.modules)
    xr.testing.assert_equal(le.ceiling(data), le.ceiling(whole()))


@pytest.mark.parametrize(
    "environment", [OU(0.05, 3, 10), OU.from_stiffness(np.diag([5.0, 9, 20]), 0.05), OU.from_stiffness(4.0, 0.02)]
)
@pytest.mark.full
def test_the_ceiling_of_a_file_is_its_own_and_a_contradiction_is_pointed_out(environment, tmp_path):
    made = swept({"tau": TAUS}, le.SEPI(), environment, dt=1e-3, engine="scan")
    wanted = le.ceiling(environment, made.cip.values, dt=1e-3)
    made.cip.attrs.pop("environment")  # As format 1 has it.
    made.drop_vars("noise_seed").assign_attrs(format_version=1).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    data = le.load(tmp_path / "a.nc")
    with warnings.catch_warnings(action="error"):
        for found in (le.ceiling(data), le.ceiling(environment, data), le.ceiling(environment, data.cip)):
            np.testing.assert_allclose(found, wanted)
    with pytest.warns(le.StatusWarning, match=f"made with gamma={environment.gamma}.* has gamma=0.35"):
        np.testing.assert_allclose(le.ceiling(OU(), data.cip[0]), le.ceiling(OU(), data.cip[0].values, dt=1e-3))
    with pytest.raises(le.InputError, match="made with gamma"):
        le.best_independent(OU(), data)


def test_the_ceiling_follows_stiffness_matrices_through_epochs():
    matrices = np.array([[[9, 1], [1, 5]], [[100, 0], [0, 30]]])
    data = swept(
        {"gamma": GAMMAS[:2]}, le.SEPI(), OU.from_stiffness(np.eye(2)), epochs={"stiffness": matrices}, ceiling=True
    )
    np.testing.assert_array_equal(data.ceiling, le.ceiling(data))
    for gamma, epoch in np.ndindex(2, 2):
        point = data.isel(gamma=gamma, epoch=epoch)
        wanted = le.ceiling(OU.from_stiffness(matrices[epoch], GAMMAS[gamma]), point.cip.item())
        assert le.ceiling(data)[gamma, 0, epoch].item() == pytest.approx(wanted) == le.ceiling(point).item()


@pytest.mark.parametrize("dim", ["realization", "seed"])
def test_concatenated_seeds_are_saved_with_each_rows_seed(dim, tmp_path):
    both = xr.concat([whole(0), whole(7)], dim, data_vars="all", coords="different", compat="equals")
    le.save(both, tmp_path / "a.nc")
    rows = table(le.load(tmp_path / "a.nc"))
    for seed in (0, 7):
        np.testing.assert_allclose(rows.cip[rows.seed == seed], whole(seed).cip.values.ravel())
    np.testing.assert_allclose(le.means(both).cip, (whole(0).cip + whole(7).cip).mean("realization") / 2)


def test_the_name_seed_stays_free_for_the_user():
    assert whole(7).seed == 7 and table(whole(7).expand_dims(seed=[1])).noise_seed.tolist() == [7] * 16
    assert list(xr.Dataset({"first": whole(0).cip, "second": whole(7).cip})) == ["first", "second"]


def test_a_seed_that_was_lost_in_a_concat_is_not_made_up():
    parts = [whole(seed).drop_vars("noise_seed") for seed in (0, 7)]
    assert "seed" not in table(with_provenance(xr.concat(parts, "realization", data_vars="minimal")))


def test_text_is_never_a_formula():
    names = ["=1+1", "+a", "-a", "@a", " =b", "plain"]
    data = whole().expand_dims(circuit=names).assign({"=x": -1.5}).assign_attrs(note="=2")
    rows = table(data)
    assert rows.circuit.unique().tolist() == [f"'{name}" for name in names[:-1]] + ["plain"]
    assert set(rows["'=x"]) == {-1.5} and set(rows.note) == {"'=2"}


def test_a_spread_array_takes_no_other_columns_name():
    rows = table(whole().assign(activity_0=whole().cip))
    np.testing.assert_allclose(rows.activity_0, whole().cip.values.ravel())
    np.testing.assert_allclose(rows.activity_0_, whole().activity[..., 0].values.ravel())


def with_extras(data):
    """A result with an observable, a state, named metabolites and regulators, and a capped run."""
    data = data.drop_vars(["final_state", "state"], errors="ignore")
    extras = {"shortage": data.cip, "shortage_se": data.cip_se, "steps_used": 0 * data.diverged_at + 1000}
    extras["final_state"] = data.cip.expand_dims(state=9, axis=-1)
    extras["status"] = xr.full_like(data.status, "ok").where(data.realization == 0, "capped")
    return data.assign(extras).assign_coords(metabolite=["N", "$x^$"], regulator_name=("regulator", list("abcde")))


def test_tables_and_joins_take_observables_names_and_states():
    data = with_extras(whole())
    assert {"shortage_se", "sigma_0_N"} <= set(table(data)) and not any("state" in name for name in table(data))
    short = le.means(data)
    assert {"shortage", "shortage_se", "steps_used"} <= set(as_text(short).split()) and "final_state" not in short
    assert (short.status == "capped").all()
    assert (
        le.means(data.assign(status=data.status.where(data.realization == 1, "drifting"))).status == "drifting"
    ).all()
    xr.testing.assert_equal(le.join(data.isel(gamma=[0, 1]), data.isel(gamma=[2, 3])), data)


@hypothesis.settings(max_examples=5)
@hypothesis.given(st.permutations(range(4)), st.integers(1, 3), st.permutations(range(4)))
def test_any_cut_of_a_grid_joins_to_the_whole(order, cut, shuffle):
    parts = [whole().isel(gamma=some, tau=tau) for some in (order[:cut], order[cut:]) for tau in (0, [1])]
    xr.testing.assert_equal(le.join([parts[index] for index in shuffle]), whole())


def test_jobs_at_fixed_values_and_seeds_join_to_the_sweep_over_them(tmp_path):
    for seed in (7, 0):
        for tau in TAUS:
            part = swept({"gamma": GAMMAS}, FIVE.replace(tau=tau), realizations=2, seed=seed)
            le.save(part, tmp_path / f"{seed}-{tau}.nc")
    data = le.join(tmp_path.iterdir())
    assert data.seed.values.tolist() == [0, 0, 7, 7] and data.seed_realization.values.tolist() == [0, 1, 0, 1]
    np.testing.assert_array_equal(data.activity, np.concatenate([whole(0).activity, whole(7).activity], axis=2))
    assert table(data).seed.tolist() == [0, 0, 7, 7] * 8
    assert le.join(data, whole(3)).seed.values.tolist() == [0, 0, 3, 3, 7, 7]
    np.testing.assert_allclose(le.ceiling(data)[..., :2], le.ceiling(whole()))


@pytest.mark.full
def test_circuits_zipped_points_arrays_and_series_join():
    circuits, options = {"five": FIVE, "sepi": le.SEPI()}, {"epochs": {"alpha": [0, 9]}, "record_every": 500}
    both = swept({"kappa": [0.01, 0.02]}, circuits, **options)
    parts = [swept({}, circuits | {"five": FIVE.replace(kappa=kappa)}, **options) for kappa in (0.02, 0.01)]
    xr.testing.assert_equal(le.join(parts), both)
    over = {"gamma": np.array(GAMMAS), "mean": np.array([[1, 2], [2, 1], [2, 2], [3, 1]])}
    halves = [{name: column[half] for name, column in over.items()} for half in (slice(2), slice(2, 4))]
    xr.testing.assert_equal(le.join(swept(half, zipped=True) for half in halves), swept(over, zipped=True))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 0}, "both hold gamma = 0.01, tau = 1, seed = 0"),
        ({"steps": 2000}, r"steps \(1000 against 2000\)"),
        ({"dt": 1e-3}, "differ in dt"),
        ({"circuit": le.SEPI()}, "circuit class"),
        ({"circuit": FIVE.replace(sigma=-le.ring(5))}, "differ in sigma"),
        ({"circuit": FIVE.replace(kappa=0.02)}, "do not fill one grid"),
        ({"over": {"gamma": GAMMAS[:3], "tau": TAUS}}, "none holds gamma = 0.04, tau = 1, seed = 1"),
        ({"ceiling": True}, "whether they hold ceiling"),
        ({"independent_noise": True}, "differ in noise"),
    ],
)
def test_results_that_do_not_belong_together_are_refused(changes, message):
    other = swept(**{"over": {"gamma": GAMMAS, "tau": TAUS}, "realizations": 2, "seed": 1} | changes)
    with pytest.raises(le.InputError, match=message):
        le.join(whole(), other)


def test_parts_with_independent_noise_are_said_to_share_it():
    data = whole().assign_attrs(noise="independent")
    with pytest.warns(le.StatusWarning, match="within each part only"):
        le.join(data.isel(tau=0), data.isel(tau=1))


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_gives_a_warning(code, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(code, "no locks here")

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.warns(UserWarning, match="has no locks"), exclusive("--out", tmp_path / "a.nc"):
        data = swept(checkpoint=tmp_path / "run")
    assert np.isfinite(data.cip).all() and [path.name for path in tmp_path.iterdir()] == ["run"]


def test_settled_parts_join_although_their_burn_ins_differ():
    parts = [le.sweep(FIVE, ENV, {"kappa": [kappa]}, start="settled") for kappa in (0.02, 0.04)]
    assert le.join(parts).burn_in == parts[1].burn_in < parts[0].burn_in
    with pytest.raises(le.InputError, match="averaged steps"):
        le.join(parts[0], parts[1].assign_attrs(burn_in=0))


@pytest.mark.full
def test_a_format_1_file_joins_a_new_one():
    old, new = le.load(DATA / "format-1.nc"), small(seed=2)
    np.testing.assert_array_equal(le.join(old, new).cip, xr.concat([old.cip, new.cip], "realization"))


def test_a_format_2_file_joins_a_new_one():
    old, new = le.load(DATA / "format-2.nc"), observed_sweep(seed=2)
    data = le.join(old, new)
    np.testing.assert_array_equal(data.cip, xr.concat([old.cip, new.cip], "realization"))
    assert data.slow_variable.dims == data.status.dims and data.slow_variable.dtype.kind == "i"
    assert (data.slow_variable[:, 0] == -1).all()


@pytest.mark.full
def test_files_of_all_three_formats_join(tmp_path):
    second = small(seed=2).drop_vars("slow_variable").assign_attrs(format_version=2)
    second.to_netcdf(tmp_path / "2.nc", engine="h5netcdf")
    le.save(small(seed=3), tmp_path / "3.nc")
    paths = [DATA / "format-1.nc", tmp_path / "2.nc", tmp_path / "3.nc"]
    data = le.join(paths[::-1])
    np.testing.assert_array_equal(data.cip, xr.concat([le.load(path).cip for path in paths], "realization"))
    assert data.slow_variable.dims == data.status.dims and data.slow_variable.dtype.kind == "i"


@pytest.mark.parametrize("order", [1, -1])
def test_a_float32_grid_joins_the_same_grid_as_typed(order):
    typed = swept({"gamma": [0.1, 0.2]}, FIVE.replace(kappa=0.02))
    single = swept({"gamma": jnp.array([0.1, 0.2])}, FIVE.replace(kappa=jnp.array(0.02)), seed=1)
    data = le.join([typed, single][::order])
    assert data.gamma.values.tolist() == [0.1, 0.2] and data.kappa.item() == 0.02
    np.testing.assert_array_equal(data.cip, np.hstack([typed.cip, single.cip]))
    with pytest.raises(le.InputError, match=r"both hold gamma = 0\.1,"):
        le.join(typed, single.assign(noise_seed=0))


def test_close_values_stay_distinct_in_a_join():
    close = [0.1, float(np.float32(0.1)), 0.10000001, 0.10000002]
    one, other = (whole(seed).assign_coords(gamma=close) for seed in (0, 7))
    assert le.join(one, other).gamma.values.tolist() == close
    assert le.join(one.isel(gamma=[0, 2]), one.isel(gamma=3)).gamma.values.tolist() == [0.1, 0.10000001, 0.10000002]


def with_a_rounded_run(data):
    """The last realization at the last point is rounded, in state variable 3."""
    data = data.assign(
        status=xr.full_like(data.status, "ok", object), slow_variable=xr.full_like(data.status, -1, "i4")
    )
    data.status[-1, -1, -1] = "rounded"
    data.slow_variable[-1, -1, -1] = 3
    return data


def test_a_rounded_run_and_its_slow_variable_survive_joins_and_tables():
    data = with_a_rounded_run(whole())
    joined = le.join(data.isel(gamma=[0, 1]), data.isel(gamma=[2, 3]))
    rows = table(joined)
    assert rows.slow_variable.dtype.kind == "i" and rows.slow_variable.tolist() == [-1] * 15 + [3]
    assert rows.status.tolist() == ["ok"] * 15 + ["rounded"]
    short = le.means(joined)
    assert short.status.values.ravel().tolist() == ["ok"] * 7 + ["rounded"] and "slow_variable" not in short
