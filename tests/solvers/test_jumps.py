"""Exact jumps and Langevin's equation, against closed forms and the master equation."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import learnenv_jax as le
from learnenv_jax.solvers import random_words

from ..helpers import ENV, FIVE, KEY
from ..rate_models import LINE, STEADY, BirthDeath

pytestmark = pytest.mark.short_runs


def assert_drawn_from(counts, chances):
    """A chi-squared test, with the rare counts pooled."""
    seen, expected = np.bincount(np.ravel(counts).astype(int), minlength=len(chances)), np.size(counts) * chances
    assert len(seen) == len(chances)
    is_common = expected > 10
    seen, expected = (np.append(it[is_common], it[~is_common].sum()) for it in (seen, expected))
    assert scipy.stats.chi2.sf(np.sum((seen - expected) ** 2 / np.maximum(expected, 1)), len(seen) - 1) > 1e-3


def master_equation(states, transitions, first, elapsed):
    """The chance of each state. `transitions` gives pairs of a rate and the next state."""
    place, matrix = {state: index for index, state in enumerate(states)}, np.zeros((len(states), len(states)))
    for state in states:
        for rate, following in transitions(state):
            if following in place:
                matrix[place[following], place[state]] += rate
                matrix[place[state], place[state]] -= rate
    return scipy.linalg.expm(matrix * elapsed)[:, place[first]]


@pytest.mark.parametrize("engine", ["kernel", pytest.param("scan", marks=pytest.mark.full)])
def test_birth_and_death_is_poisson_however_many_events_fall_in_a_step(engine):
    course = le.time_course(BirthDeath(), times=[0, 0.01, 0.3, 20], realizations=1e4, solver="jumps", engine=engine)
    assert course["X"].dims == ("realization", "time") and (course["X"][:, 0] == 0).all()
    for elapsed in course.time.values[1:]:
        assert_drawn_from(
            course["X"].sel(time=elapsed), scipy.stats.poisson.pmf(range(60), -10 * np.expm1(-4 * elapsed))
        )


class Promoter(le.Circuit):
    def init(self, mean):
        return {"on": 0.0, "mRNA": 0.0}

    def reactions(self, state, demand):
        return [
            le.Reaction(0.5 * (1 - state["on"]), {"on": 1}),
            le.Reaction(0.7 * state["on"], {"on": -1}),
            le.Reaction(20 * state["on"], {"mRNA": 1}),
            le.Reaction(state["mRNA"], {"mRNA": -1}),
        ]


def test_a_two_state_promoter_follows_the_master_equation():
    def transitions(state):
        on, count = state
        return [(0.7 if on else 0.5, (1 - on, count)), (20 * on, (on, count + 1)), (count, (on, count - 1))]

    chances = master_equation(list(itertools.product(range(2), range(60))), transitions, (0, 0), 4)
    course = le.time_course(Promoter(), times=[4], realizations=2e4, solver="jumps")
    assert_drawn_from(60 * course["on"] + course["mRNA"], chances)


class Dimers(le.Circuit):
    def init(self, mean):
        return jnp.array([31.0, 0.0])

    def reactions(self, state, demand):
        monomers, dimers = state
        return [le.Reaction(jnp.stack([0.05 * monomers * (monomers - 1), dimers]), np.array([[-2, 1], [2, -1]]))]


@pytest.mark.full
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_dimerisation_follows_the_master_equation_and_keeps_its_total(dtype):
    chances = master_equation(range(16), lambda n: [(0.05 * (31 - 2 * n) * (30 - 2 * n), n + 1), (n, n - 1)], 0, 0.7)
    counts = le.time_course(Dimers(), times=[0.7], realizations=2e4, solver="jumps", dtype=dtype)["value"][:, 0].values
    assert (counts @ [1, 2] == 31).all()
    assert_drawn_from(counts[:, 1], chances)


def schloegl(x):
    """The rates of a step up and of a step down."""
    return 0.015 * x * (x - 1) + 200, 1e-4 / 6 * x * (x - 1) * (x - 2) + 3.5 * x


class Schloegl(le.Circuit):
    def init(self, mean):
        return {"X": 250.0}

    def reactions(self, state, demand):
        return [le.Reaction(rate, {"X": change}) for rate, change in zip(schloegl(state["X"]), (1, -1), strict=True)]


@pytest.mark.full
def test_schloegls_model_splits_between_its_two_states_as_the_master_equation_does():
    chances = master_equation(range(850), lambda x: zip(schloegl(x), (x + 1, x - 1), strict=True), 250, 5)
    assert 0.4 < chances[:250].sum() < 0.6
    assert_drawn_from(le.time_course(Schloegl(), times=[5], realizations=1e4, solver="jumps")["X"], chances)


class Rare(le.Circuit):
    """A reaction that float32 would lose in the sum of the rates, before or after the one that swamps it."""

    def init(self, mean):
        return jnp.zeros(2)

    def reactions(self, state, demand):
        return [le.Reaction(jnp.array([2e-8, 1, 2e-8]), np.array([[1, 0], [0, 0], [0, 1]]))]


@pytest.mark.full
def test_a_reaction_that_is_rarer_than_the_last_digit_comes_at_its_rate():
    """In steps of 4e7 events, whose waits are each below the last digit of the time that is left."""
    totals = le.time_course(Rare(), times=[4e7], realizations=48, solver="jumps")["value"].sum("realization").values
    assert (np.abs(totals - 48 * 0.8) < 3.5 * (48 * 0.8) ** 0.5).all()


def test_short_waits_keep_their_digits():
    words = np.array([0, 2, 200, 2**20, 2**31, 2**32 - 1000], np.uint32)
    exact = -np.log1p(-(words // 2 + 0.5) / 2**31)
    np.testing.assert_allclose(
        random_words.exponential(jnp.asarray(words), np.dtype("float32"))[:-1], exact[:-1], rtol=1e-5
    )
    assert 15 < random_words.exponential(jnp.uint32(2**32 - 1), np.dtype("float32")) < 17


@pytest.mark.full
@pytest.mark.parametrize("solver", ["jumps", "langevin"])
def test_a_sweep_has_the_variance_of_the_linear_closed_form(solver):
    observe = {"variance": lambda now: (now.state["X"] - 100) ** 2}
    data = le.means(
        le.sweep(BirthDeath(400), LINE, solver=solver, steps=1e6, burn_in=1e4, realizations=16, observe=observe)
    )
    assert data.status == "ok" and abs(data.variance - (100 + 100**2 * 0.005 * 4 / 14)) < 3.5 * data.variance_se


@pytest.mark.full
def test_a_run_depends_only_on_its_seed_and_realization():
    options = {"solver": "jumps", "steps": 5000, "burn_in": 0, "seed": 3}
    many = le.sweep(BirthDeath(), LINE, {"decay": [1, 4, 400]}, realizations=20, **options).sel(decay=4)
    for further in ({"engine": "scan"}, {"threads": 1}):
        few = le.sweep(BirthDeath(), LINE, realizations=3, **options, **further)
        np.testing.assert_allclose(few.activity, many.activity[:3], rtol=1e-6)
    key = jax.random.fold_in(jax.random.key(3), 19)
    assert le.simulate(BirthDeath(), LINE, key, 5000, 0, solver="jumps").activity == pytest.approx(
        many.activity[19].item()
    )


@pytest.mark.full
def test_jumps_have_no_derivative_and_langevins_equation_has_one():
    with pytest.warns(le.StatusWarning, match="no derivative"):
        data = le.sweep(BirthDeath(), LINE, solver="jumps", steps=1e4, derivatives=["births", "gamma"])
    assert data.dactivity_dbirths.isnull() and data.dperformance_dgamma.isnull() and data.cip.notnull()

    def activity(solver, circuit):
        return le.simulate(circuit, STEADY, KEY, 1e6, solver=solver).activity[0]

    assert np.isnan(jax.grad(lambda circuit: activity("jumps", circuit))(BirthDeath()).births)
    assert jax.grad(lambda births: activity("langevin", BirthDeath(births)))(400.0) == pytest.approx(0.25, rel=0.02)


@pytest.mark.full
def test_match_works_with_jumps():
    found = le.match(
        BirthDeath(),
        STEADY,
        20,
        quantity="count",
        by="births",
        solver="jumps",
        observe={"count": lambda now: now.state["X"]},
    )
    assert found.converged and found.births == pytest.approx(80, rel=0.02)


class Net(BirthDeath):
    def reactions(self, state, demand):
        return [le.Reaction(self.births - self.decay * state["X"], {"X": 1}, "exchange")]


class Halves(BirthDeath):
    def reactions(self, state, demand):
        return [le.Reaction(1.0, {"X": 0.5}, "half")]


class Stranger(BirthDeath):
    def reactions(self, state, demand):
        return [le.Reaction(1.0, {"Y": 1}, "other")]


@pytest.mark.parametrize(
    ("circuit", "message"),
    [
        (BirthDeath(first=2.5), r"state\['X'\] starts at 2.5 molecules"),
        (BirthDeath(first=2.0**25), "use dtype='float64'"),
        (Net(first=20), "exchange has the rate -40.*two reactions"),
        (Halves(), "half changes a count by 0.5"),
        (Stranger(), "the change of other .* not in the form of the state"),
    ],
)
def test_what_cannot_be_counted_is_refused(circuit, message):
    with pytest.raises(le.InputError, match=message):
        le.sweep(circuit, LINE, solver="jumps")


def test_fit_refuses_jumps():
    with pytest.raises(le.InputError, match="solver='langevin'"):
        le.fit(lambda run: run.cip, BirthDeath(), LINE, "births", solver="jumps")


@pytest.mark.full
def test_a_rate_that_turns_negative_ends_the_run():
    with pytest.warns(le.StatusWarning, match="a rate is negative"):
        assert le.time_course(Net(births=10), times=[50], solver="jumps").status == "diverged"


@pytest.mark.full
def test_float64_counts_beyond_float32():
    course = le.time_course(BirthDeath(1, 0, 1e9), times=[5], realizations=5000, solver="jumps", dtype="float64")
    assert_drawn_from(course["X"] - 1e9, scipy.stats.poisson.pmf(range(30), 5))


class Dividing(BirthDeath):
    def reactions(self, state, demand):
        return [le.Reaction(self.decay * state["X"], {"X": 1})]


@pytest.mark.full
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_population_that_explodes_diverges(dtype):
    with pytest.warns(le.StatusWarning, match="exploded"):
        course = le.time_course(Dividing(first=5), times=[1, 100], solver="jumps", dtype=dtype)
    assert course.status == "diverged" and course["X"].isnull().values.tolist() == [[False, True]]
    with pytest.warns(le.StatusWarning, match="exploded"):
        assert le.sweep(Dividing(first=5), LINE, solver="jumps", steps=1e5, dtype=dtype).diverged_at < 5000


@pytest.mark.full
def test_a_regulator_that_dies_out_stays_dead_and_gaussian_noise_is_flagged_there():
    quick, options = FIVE.replace(tau=0.3, kappa=0.1), {"steps": 3e6, "burn_in": 1e6, "realizations": 4}
    exact = le.sweep(quick, ENV, {"copies": [5, 50]}, solver="jumps", record_every=1e5, **options)
    assert (exact.extinct == (exact.final_state == 0).rename(state="regulator")).all()
    assert (exact.extinct.sum("regulator").sel(copies=5) >= 4).all() and le.means(exact).extinct.sel(copies=50) == 3
    assert ((exact.series_activity == 0).astype(int).diff("step") >= 0).all()

    with pytest.warns(le.StatusWarning, match="low_counts.*solver='jumps'"):
        gaussian = le.sweep(quick, ENV, {"copies": [5, 10, 20, 50]}, **options)
    assert gaussian.solver == "step"
    assert (gaussian.status == "low_counts").all("realization").values.tolist() == [True, True, False, False]
    assert (gaussian.status.sel(copies=[20, 50]) != "low_counts").all()
    assert gaussian.performance.sel(copies=50).mean() == pytest.approx(
        exact.performance.sel(copies=50).mean().item(), rel=0.01
    )


@pytest.mark.full
def test_a_species_that_is_absent_but_still_made_is_not_extinct():
    with pytest.warns(le.StatusWarning, match="low_counts"):
        le.sweep(BirthDeath(births=2), LINE, solver="langevin", steps=1e5)
    data = le.sweep(BirthDeath(first=3), LINE, {"births": [0, 1e-6]}, solver="jumps", steps=1e5)
    assert (data.final_state == 0).all() and data.extinct.values.ravel().tolist() == [True, False]
