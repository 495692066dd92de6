"""Names, and options that once refused or ignored one another."""

import dataclasses
import inspect
import resource
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
import xarray as xr

import learnenv_jax as le
from learnenv_jax.execution.execute import execute
from learnenv_jax.execution.resources import Resources
from learnenv_jax.plan.declaring import option
from learnenv_jax.plan.options import Options
from learnenv_jax.run.sweep import plan_as_asked

from ..cases import Tracker
from ..helpers import ENV, FIVE

pytestmark = pytest.mark.short_runs
SHORT = {"steps": 2000}


class WithGamma(Tracker):
    gamma: float = 1.0


def test_a_name_that_a_circuit_and_the_environment_share():
    circuits = {"mine": WithGamma(), "sepi": le.SEPI()}
    for varied in ({"over": {"gamma": [1, 2]}}, {"epochs": {"gamma": [1, 2]}}, {"derivatives": "gamma"}):
        with pytest.raises(le.InputError, match=r"gamma is ambiguous.*circuit\.gamma or environment\.gamma"):
            le.sweep(circuits, ENV, **varied)
    data = le.sweep(circuits, ENV, {"environment.gamma": [0.01, 0.04]}, ceiling=True, **SHORT).squeeze()
    np.testing.assert_allclose(data.cip[:, 1] / data.cip[:, 0], 4, rtol=0.2)
    assert data["circuit.gamma"].sel(circuit="mine") == 1
    assert data.ceiling[1, 1] == pytest.approx(le.ceiling(ENV.replace(gamma=0.04), data.cip[1, 1].item()))


@pytest.mark.full
def test_a_circuit_that_lacks_a_scheduled_or_differentiated_parameter_is_run_without_it():
    circuits, schedule = {"five": FIVE, "sepi": le.SEPI()}, {"kappa": [0.01, 0.02]}
    data = le.sweep(circuits, ENV, epochs=schedule, derivatives=["kappa", "sigma"], **SHORT).isel(realization=0)
    alone = le.sweep(FIVE, ENV, epochs=schedule, derivatives=["kappa", "sigma"], **SHORT).isel(realization=0)
    sepi = le.sweep(le.SEPI(), ENV, epochs={"tau": [3, 3]}, **SHORT).isel(realization=0)
    np.testing.assert_array_equal(data.dcip_dkappa.sel(circuit="five"), alone.dcip_dkappa)
    np.testing.assert_array_equal(data.cip.sel(circuit="sepi"), sepi.cip)
    assert (data.dcip_dsigma.sel(circuit="sepi") == 0).all() and data.differentiable_in_kappa.all()


def test_each_epoch_runs_to_the_tolerance_from_where_the_last_one_ended(tmp_path):
    gammas = [0.01, 0.04]
    data = le.sweep(le.SEPI(0.3), ENV, epochs={"gamma": gammas}, tolerance=0.01).isel(realization=0)
    assert (data.status == "ok").all() and (data.cip_se < 0.01 * data.cip).all()
    wanted = [le.theory.sepi_prediction(le.SEPI(0.3), ENV.replace(gamma=gamma))[0] for gamma in gammas]
    np.testing.assert_allclose(data.performance, wanted, rtol=0.015)
    le.save(data, tmp_path / "run.nc")
    assert le.means(le.load(tmp_path / "run.nc")).steps_used.dims == ("epoch",)


@pytest.mark.full
def test_an_observable_called_slope_keeps_its_error_and_its_derivative():
    observe = {"slope": lambda now: now.production[0], "series_of_mine": lambda now: now.production[0]}
    data = le.sweep(le.SEPI(), ENV, observe=observe, derivatives="tau", record_every=1000, **SHORT)
    assert data.slope_se == data.series_of_mine_se > 0 and data.dslope_dtau == data.dseries_of_mine_dtau != 0
    with pytest.raises(le.InputError, match="'series_slope' is taken"):
        le.sweep(le.SEPI(), ENV, observe=observe | {"series_slope": observe["slope"]})


def test_a_parameter_is_never_overwritten_by_a_result():
    def having(name):
        return type("Mine", (Tracker,), {"__annotations__": {name: float}, name: 2.0})()

    assert le.sweep(having("ceiling"), ENV, **SHORT).ceiling == 2
    for name, further in [("ceiling", {"ceiling": True}), ("cip_se", {}), ("replicas", {"tolerance": 0.1})]:
        with pytest.raises(le.InputError, match=f"parameter name '{name}' is taken"):
            le.sweep(having(name), ENV, **further)


def test_a_start_is_matched_within_float32s_precision_and_to_the_nearest_run():
    earlier = le.sweep(le.SEPI(), ENV, {"tau": jnp.array([0.1, 0.2])}, **SHORT)
    typed, same = (
        le.sweep(le.SEPI(), ENV, {"tau": taus}, start=earlier, seed=1, steps=5, burn_in=0)
        for taus in ([0.2, 0.1], jnp.array([0.2, 0.1]))
    )
    np.testing.assert_allclose(typed.activity, same.activity, rtol=1e-6)
    close = earlier.assign_coords(tau=[1, 1 + 1e-8])
    second = le.sweep(le.SEPI(), ENV, {"tau": [1 + 1e-8]}, start=close, seed=1, steps=1)
    np.testing.assert_allclose(second.activity[0], close.final_state[1], rtol=1e-6)


@pytest.mark.parametrize("seed", [2**32 + 5, 2**63 - 1])
def test_the_key_recipe_holds_for_a_large_seed(seed):
    with jax.enable_x64(True):
        key = jax.random.fold_in(jax.random.key(seed), 0)
    run = le.simulate(le.SEPI(), ENV, key, **SHORT)
    assert le.sweep(le.SEPI(), ENV, seed=seed, **SHORT).cip.item() == pytest.approx(float(run.cip), rel=1e-4)


@pytest.mark.skipif(sys.platform != "linux", reason="limits on the address space are Linux's")
def test_a_limit_on_the_address_space_is_respected():
    le.sweep(le.SEPI(), ENV, **SHORT)
    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 4 * 10**9, limits[1]))
    try:
        with pytest.raises(le.InputError, match=r"past the [34](\.\d+)? GB that is free"):
            le.sweep(FIVE, ENV, realizations=2000, steps=5e4, record_every=1)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)


def test_every_argument_of_sweep_and_simulate_is_a_field_with_the_same_default():
    fields = Options.options() | Resources.options()
    for function in (le.sweep, le.simulate):
        for name, argument in inspect.signature(function).parameters.items():
            if argument.default is not argument.empty and name != "state":
                assert argument.default == fields[name].default, name


@pytest.mark.parametrize(
    ("function", "arguments"),
    [(le.sweep, ()), (le.simulate, (jax.random.key(0),)), (le.match, (1.0,)), (le.fit_kappa, (1.0,))],
)
def test_no_entry_point_drops_an_argument(function, arguments):
    for name, argument in inspect.signature(function).parameters.items():
        if argument.default is not argument.empty:
            with pytest.raises(le.InputError, match=name):
                function(FIVE, ENV, *arguments, **{name: Ellipsis})


def test_a_new_option_reaches_the_attributes_and_the_checkpoint_from_its_declaration_alone(tmp_path):
    @dataclasses.dataclass(frozen=True, eq=False, init=False)
    class Wider(Options):
        note: str = option("none")

    def run(kind, **note):
        return execute(plan_as_asked(kind(le.SEPI(), ENV, **SHORT, **note)), Resources(checkpoint=tmp_path / "run"))

    before_the_option = run(Options)
    xr.testing.assert_identical(run(Wider), before_the_option)
    with pytest.raises(le.InputError, match='note was "none", and is now "mine"'):
        run(Wider, note="mine")
    (tmp_path / "run").unlink()
    assert run(Wider, note="mine").attrs["note"] == "mine"


def test_a_smaller_step_that_shortens_a_default_run_too_much_is_pointed_out():
    def planned(circuit=FIVE, **options):
        return plan_as_asked(Options(circuit, ENV, **options)).options

    with pytest.warns(UserWarning, match=r"16 times less time.* only 3.6 of.*steps=8e\+08, burn_in=6.4e\+08"):
        planned(dt=1 / 875 / 16)
    with warnings.catch_warnings(action="error"):
        followed = planned(dt=1 / 875 / 16, steps=8e8, burn_in=6.4e8)
        planned(dt=1 / 875 / 2), planned(dt=1 / 875 / 16, tolerance=0.03), planned(dt=1e-5, circuit=le.SEPI())
    assert followed.steps * followed.dt == pytest.approx(planned().steps * planned().dt)
