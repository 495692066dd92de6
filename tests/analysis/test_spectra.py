"""Spectra, responses and the linear noise approximation, against the closed forms of a linear follower."""

import numpy as np
import pytest

import learnenv_jax as le
from learnenv_jax.cli import main

from ..cases import Tracker
from ..helpers import DT, ENV, FIVE, stiffness
from ..rate_models import LINE, Antithetic, Binding, BirthDeath, Chemostat, Follower, VanDerPol, followers_error

FREQUENCIES = np.array([1.0, 5, 30, 120])


def response_of(frequency, speed=5):
    return speed / (speed + 1j * frequency)


def power_of(of, frequency):
    weight = {"demand": 1, "production": response_of(frequency), "error": response_of(frequency) - 1}[of]
    return np.abs(weight) ** 2 * 2 * 0.05 / (100 + frequency**2)


def coverage(data, name, truth):
    misses = np.abs(data[name].squeeze() - truth) / data[f"{name}_se"].squeeze()
    return float((misses < 1.96).mean())


@pytest.mark.parametrize(
    "of", ["error", *(pytest.param(of, marks=pytest.mark.full) for of in ("demand", "production"))]
)
def test_a_followers_spectrum_with_intervals_that_hold(of):
    data = le.spectrum(Follower(), LINE, FREQUENCIES, of=of, steps=1e6, burn_in=1e4, realizations=48)
    assert data.power.dims == ("realization", "frequency", "metabolite") and (data.status == "ok").mean() > 0.9
    assert 0.9 <= coverage(data, "power", power_of(of, FREQUENCIES)) < 0.995
    np.testing.assert_allclose(le.means(data).power.squeeze() / power_of(of, FREQUENCIES), 1, atol=0.07)
    np.testing.assert_allclose(data.theory_power.squeeze(), power_of(of, FREQUENCIES), rtol=1e-9)


@pytest.mark.full
def test_a_followers_gain_and_phase_with_intervals_that_hold():
    data = le.frequency_response(Follower(), LINE, FREQUENCIES, steps=2e6, burn_in=1e4, realizations=32)
    truth = response_of(FREQUENCIES)
    assert coverage(data, "gain", np.abs(truth)) >= 0.9 and coverage(data, "phase", np.angle(truth, True)) >= 0.9
    assert (data.gain_se < 0.02 * data.gain).all() and (data.coherence > 0.98).all()


@pytest.mark.full
def test_it_chooses_lengths_and_steps_for_five_decades():
    frequencies = np.array([2000, 0.02, 3])
    data = le.frequency_response(Follower(), LINE, frequencies)
    assert data.frequency.values.tolist() == frequencies.tolist() and (data.status == "ok").all()
    np.testing.assert_allclose(data.gain.squeeze(), np.abs(response_of(frequencies)), rtol=0.01)
    np.testing.assert_allclose(data.phase.squeeze(), np.angle(response_of(frequencies), True), atol=0.5)


class Coupled(Follower):
    """Quick along the demand's soft direction, and slow along the stiff one."""

    def rates(self, state, demand):
        return self.speed * np.array([[2.5, 1.5], [1.5, 2.5]]) @ (demand - state)


@pytest.mark.full
def test_the_response_of_two_metabolites_is_a_matrix_and_is_drawn_along_both_directions(tmp_path):
    circuits, frequencies = {"coupled": Coupled(), "step": Tracker()}, np.array([5.0, 20])
    data = le.frequency_response(circuits, ENV, frequencies, {"speed": [2, 5]}, steps=3e6, burn_in=1e4)
    one = data.sel(circuit="coupled", speed=5).squeeze()
    soft, stiff = response_of(frequencies, 20), response_of(frequencies, 5)
    np.testing.assert_allclose(one.gain_along.sel(direction="soft"), np.abs(soft), rtol=0.01)
    np.testing.assert_allclose(one.phase_along.sel(direction="stiff"), np.angle(stiff, True), atol=2)
    np.testing.assert_allclose(one.gain.sel(metabolite=0, other_metabolite=1), np.abs(soft - stiff) / 2, rtol=0.08)
    np.testing.assert_allclose(one.theory_gain_along.transpose("direction", ...), np.abs([soft, stiff]), rtol=1e-6)
    stepped = 5 * DT / (np.exp(1j * frequencies * DT) - 1 + 5 * DT)
    np.testing.assert_allclose(
        data.phase_along.sel(circuit="step", speed=5, direction="soft")[0], np.angle(stepped, True), atol=0.2
    )
    assert data.theory_gain.sel(circuit="step").isnull().all()

    le.save(data, tmp_path / "bode.nc")
    le.save(data, tmp_path / "bode.csv")
    assert le.load(tmp_path / "bode.nc").identical(data)
    assert main(["plot", str(tmp_path / "bode.nc")]) == main(["table", str(tmp_path / "bode.nc")]) == 0
    assert [ax.get_title() for ax in le.plot.overview(data).axes[:2]] == [
        f"along the {it} direction" for it in ("soft", "stiff")
    ]


@pytest.mark.full
def test_the_learning_circuit_has_the_effective_loop_of_the_mean_field_theory():
    data = le.frequency_response(FIVE, ENV, [3, 30, 300], start="settled").sel(direction="soft").squeeze()
    assert (data.status == "ok").all()
    np.testing.assert_allclose(data.gain_along, data.theory_gain_along, rtol=0.03)


@pytest.mark.full
def test_molecular_noise_lowers_the_coherence_as_the_theory_says():
    options = {"solver": "jumps", "steps": 2e6, "burn_in": 1e4, "realizations": 8}
    table = le.means(le.frequency_response(BirthDeath(4000), LINE, [4.0], **options)).squeeze()
    driven, own = 4000**2 * 2 * 0.05 / 116, 2 * 4000
    assert table.coherence == pytest.approx(driven / (driven + own), abs=0.03)
    assert abs(table.gain - 400 / abs(4 + 4j)) < 3 * table.gain_se


@pytest.mark.full
def test_a_record_is_measured_over_its_own_length():
    series = le.time_course(Follower(), LINE, np.arange(200_000) * 0.01, dt=0.01, solver="heun").demand.squeeze()
    data = le.frequency_response(Follower(), le.Recorded(series.values, 0.01), [2.0, 10])
    np.testing.assert_allclose(data.gain.squeeze(), np.abs(response_of(np.array([2, 10]))), rtol=0.02)


@pytest.mark.full
def test_power_that_leaks_in_from_a_cycle_is_not_taken_for_a_response():
    pure = le.Cycle(period=1, gamma=0, stiffness=1.0)
    with pytest.warns(le.StatusWarning, match="1 of 2 bands are under_resolved"):
        data = le.frequency_response(Follower(), pure, [2 * np.pi, 20], steps=1e6, burn_in=1e4)
    assert data.status.values.ravel().tolist() == ["ok", "under_resolved"]
    assert data.gain[0, 0] == pytest.approx(abs(response_of(2 * np.pi)), rel=1e-3)
    with pytest.warns(le.StatusWarning, match="2 of 2 bands"):
        le.spectrum(Follower(), pure, [2 * np.pi, 20], steps=1e6, burn_in=1e4)


@pytest.mark.parametrize(
    ("frequencies", "options", "message"),
    [
        ([5000], {}, "beyond the reach of dt"),
        ([600], {"dt": DT}, "beyond the reach of dt"),
        ([0.01], {"steps": 1e6}, "below what a run of 1,000,000 steps can measure"),
        ([1e-6], {}, "below what a run"),
        ([0], {}, "frequencies"),
        ([1, 1], {}, "distinct"),
        ([1], {"of": "eror"}, "error"),
        ([1], {"epochs": {"speed": [1, 2]}}, "epochs does not apply to spectrum"),
    ],
)
def test_bad_input(frequencies, options, message):
    with pytest.raises(le.InputError, match=message):
        le.spectrum(Follower(), LINE, frequencies, solver="heun", **options)


def test_a_response_is_refused_where_the_circuits_noise_comes_back_as_demand():
    with pytest.raises(le.InputError, match="sees the production"):
        le.frequency_response(BirthDeath(), Chemostat(noise=0.1), [1.0], solver="langevin")


def test_linear_noise_is_exact_for_a_follower():
    speeds = np.array([0.01, 5, 1e5])
    guess = le.theory.linear_noise(Follower(), LINE, {"speed": speeds}, frequencies=FREQUENCIES, of="production")
    np.testing.assert_allclose(guess.performance, -np.sqrt(followers_error(speeds)), rtol=1e-6)
    np.testing.assert_allclose(guess.cip, speeds**2 * followers_error(speeds), rtol=1e-6)
    np.testing.assert_allclose(guess.covariance.squeeze(), 0.005 * speeds / (speeds + 10), rtol=1e-6)
    np.testing.assert_allclose(guess.power.sel(speed=5).squeeze(), power_of("production", FREQUENCIES))
    np.testing.assert_allclose(guess.phase.sel(speed=5).squeeze(), np.angle(response_of(FREQUENCIES), True))


def test_metabolites_that_are_not_coupled_have_no_gain_and_no_phase():
    guess = le.theory.linear_noise(Follower(), ENV, frequencies=FREQUENCIES)
    across = guess.isel(metabolite=0, other_metabolite=1)
    assert (across.gain == 0).all() and across.phase.isnull().all()
    own = guess.isel(metabolite=1, other_metabolite=1)
    np.testing.assert_allclose(own.phase, np.angle(response_of(FREQUENCIES), True))


def test_linear_noise_has_the_noise_of_reactions_unless_the_solver_leaves_it_out():
    from_demand = 100 * 0.005 * 4 / 14
    assert le.theory.linear_noise(BirthDeath(), LINE).covariance == pytest.approx(10 + from_demand)
    assert le.theory.linear_noise(BirthDeath(), LINE, solver="heun").covariance == pytest.approx(from_demand)


def test_linear_noise_under_eulers_step_is_the_exact_theory_of_sepi():
    guess, exact = (
        le.theory.linear_noise(le.SEPI(0.1), ENV, solver="euler"),
        le.theory.sepi_prediction(le.SEPI(0.1), ENV),
    )
    assert [guess.performance, guess.cip] == pytest.approx(list(exact), rel=1e-8)
    error = sum(followers_error(10, rate) for rate in np.linalg.eigvalsh(stiffness()))
    assert le.theory.linear_noise(le.SEPI(0.1), ENV).cip == pytest.approx(100 * error, rel=1e-8)


@pytest.mark.full
@pytest.mark.short_runs
@pytest.mark.parametrize(
    ("circuit", "environment"),
    [
        (Antithetic(), ENV.replace(gamma=0.002)),
        (Binding(), LINE.replace(gamma=0.002)),
        (Follower(), le.LongRange(gamma=0.01, stiffness=50.0, spread=4)),
        (Follower(), le.Pulses(gamma=0.01, rate=20, size=0.05, stiffness=10.0)),
        (Follower(), Chemostat(noise=0.1)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_linear_noise_agrees_with_a_sweep(circuit, environment):
    guess = le.theory.linear_noise(circuit, environment)
    table = le.means(le.sweep(circuit, environment, steps=2e6, burn_in=5e4, realizations=16))
    assert [table.performance, table.cip] == pytest.approx([guess.performance.item(), guess.cip.item()], rel=0.02)


@pytest.mark.parametrize(
    ("circuit", "environment", "message"),
    [
        (VanDerPol(1.0), LINE, "no stable steady state"),
        (FIVE, ENV, "learns from the noise itself"),
        (Tracker(), LINE, "a step of its own in place of rates"),
        (Follower(), le.Switching(), "no linear process"),
    ],
)
def test_what_linear_noise_cannot_describe(circuit, environment, message):
    with pytest.raises(le.InputError, match=message):
        le.theory.linear_noise(circuit, environment)
