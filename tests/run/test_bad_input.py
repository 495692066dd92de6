import jax
import jax.numpy as jnp
import numpy as np
import pytest

import learnenv_jax as le

from ..helpers import ENV, FIVE, KEY, LINE

pytestmark = pytest.mark.short_runs

OU = le.OrnsteinUhlenbeck


def sweep(over=None, circuit=FIVE, environment=ENV, **options):
    return le.sweep(circuit, environment, over, **{"steps": 100} | options)


REFUSALS = {
    "gamma=-1 .* at least 0": lambda: OU(-1),
    "kappa=-0.1 .* at least 0": lambda: FIVE.replace(kappa=-0.1),
    "tau=0 .* above 0": lambda: le.SEPI(0),
    "dt=0 .* above 0": lambda: sweep(dt=0),
    "alpha=nan .* finite": lambda: OU(alpha=np.nan),
    "gamma=inf .* finite": lambda: sweep({"gamma": [0.1, np.inf]}),
    "gamma='0.1' is not numeric": lambda: OU("0.1"),
    "d=0.5 .* at most 0": lambda: sweep({"d": [-1, 0.5, 0]}),
    "anisotropy=0.5 .* at least 1": lambda: OU(anisotropy=0.5),
    "unstable at anisotropy=20: use dt below 0.000575": lambda: le.simulate(FIVE, OU(anisotropy=20), KEY, 10),
    "unstable at anisotropy=15": lambda: sweep({"anisotropy": np.append(np.ones(500), [15, 2])}),
    "unstable at anisotropy=30": lambda: sweep(epochs={"anisotropy": [1, 30]}),
    "not positive definite": lambda: OU.from_stiffness([[1, 2], [2, 1]]),
    "not symmetric": lambda: OU.from_stiffness([[1, 0.5], [0, 1]]),
    "stiffness=-2 is not positive": lambda: sweep({"stiffness": [1, -2]}, le.SEPI(), LINE),
    "give both of the first two": lambda: sweep({"alpha": [1, 2]}, le.SEPI(), LINE),
    "would turn 2 metabolite": lambda: sweep({"stiffness": [5, 10]}, le.SEPI(), OU.from_stiffness(np.eye(2))),
    "use check_dt": lambda: sweep({"dt": [1e-3]}),
    "circuit 'b', .*regulates 1": lambda: sweep(circuit={"a": FIVE, "b": le.TwoComponent()}),
    "independent_noise='no' is not a switch": lambda: sweep(independent_noise="no"),
    "ceiling='no' is not a switch": lambda: sweep(ceiling="no"),
    "optimizer='adam' is not an optax": lambda: le.fit_kappa(FIVE, ENV, 1, optimizer="adam"),
    "derivatives 'tua' .* did you mean 'tau'": lambda: le.fit(lambda run: run.cip, FIVE, ENV, "d", derivatives="tua"),
    "'copies' is not set": lambda: sweep(derivatives="copies"),
    "kappa is in both over and epochs": lambda: sweep({"kappa": [1]}, epochs={"circuit.kappa": [1, 2]}),
    "series of a recorded demand cannot vary": lambda: le.simulate(
        le.SEPI(), le.Recorded([1, 2], 1), KEY, epochs={"series": np.ones((2, 2, 1))}
    ),
    "regulates 2 .* has 1": lambda: sweep(environment=LINE),
    "burn_in=100 .* below steps": lambda: sweep(burn_in=100),
    "steps=10.5 is not a whole": lambda: sweep(steps=10.5),
    "steps=1e\\+15 is past the limit": lambda: sweep(steps=1e15),
    "at most 2,000,000,000": lambda: le.simulate(FIVE, ENV, KEY, 3e9),
    "did you mean 'gamma'": lambda: sweep({"gama": [1]}),
    "did you mean 'kappa'": lambda: sweep(derivatives="kapa"),
    "did you mean 'kernel'": lambda: sweep(engine="kernal"),
    "gamma=\\[\\] is empty": lambda: sweep({"gamma": []}),
    "give each as many values": lambda: sweep({"gamma": [1, 2], "tau": [1]}, zipped=True),
    "needs about .* GB .* 10,000,000 trajectories": lambda: sweep({"gamma": range(10**4), "tau": range(1, 10**4)}),
    "needs about .* TB .* free": lambda: sweep(steps=1e7, record_every=1, realizations=1e4),
    "record 'prodution' .* did you mean 'production'": lambda: sweep(record_every=10, record=["prodution"]),
    "record 'deviation' is not known": lambda: le.simulate(FIVE, ENV, KEY, 100, record_every=10, record="deviation"),
    "record=\\[\\] names no series": lambda: sweep(record_every=10, record=[]),
    "record=True does not name series": lambda: sweep(record_every=10, record=True),
    "record=\\['cip'\\] .* give record_every": lambda: sweep(record=["cip"]),
    "100,000,000 samples": lambda: sweep(steps=1e8, record_every=1),
    "one number: .* sweep": lambda: sweep(environment=OU([0.1, 0.2])),
    "dtype 'float16'": lambda: sweep(dtype="float16"),
    "key=0 .* jax.random.key": lambda: le.simulate(FIVE, ENV, 0, 10),
    "not an instance of Circuit": lambda: le.sweep(ENV, FIVE),
    "regulator=5 .* at most 4": lambda: FIVE.knock_out(5),
    "a gap at sample 1": lambda: le.Recorded([1, np.nan, 1], 1),
    "a gap at sample 2": lambda: le.Recorded(np.ma.array([1, 1, 1], mask=[0, 0, 1]), 1),
    "not positive at sample 2": lambda: le.Recorded([1, 1, 0], 1),
    "gap from 2 to 4": lambda: le.Recorded.from_times([0, 1, 2, 4], [1, 1, 1, 1]),
    "does not divide": lambda: sweep(circuit=le.SEPI(), environment=le.Recorded([1, 2], 1), dt=0.3),
    "cip=-1 .* at least 0": lambda: le.ceiling(ENV, -1),
    "no exact theory": lambda: sweep(environment=le.Switching(), ceiling=True),
    "target_cip=0 .* above 0": lambda: le.fit_kappa(FIVE, ENV, 0),
    "no kappa to fit": lambda: le.fit_kappa(le.SEPI(), ENV, 1),
    "cannot be written": lambda: sweep(checkpoint="no/such/folder/run"),
    "cannot run under jit": lambda: jax.eval_shape(lambda gamma: sweep(environment=OU(gamma)), 0.1),
}


@pytest.mark.parametrize("message", REFUSALS)
@pytest.mark.usefixtures("nothing_cached")
def test_refused_before_compiling(message):
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    with pytest.raises(le.InputError, match=message):
        REFUSALS[message]()
    assert not [event for event in events if "backend_compile" in event]


def test_what_people_type_works():
    wanted = sweep({"tau": [1.0, 2.0]}, steps=700, burn_in=490).cip
    circuit, environment = (
        le.LearningCircuit(jnp.array(le.ring(np.int64(5))), d=0),
        OU(np.float64(0.05), jnp.array(10), np.int8(45)),
    )
    for values in (range(1, 3), np.arange(1, 3), jnp.array([1, 2]), (1, 2), iter([1, 2])):
        found = sweep(
            {"tau": values}, circuit, environment, steps=np.float32(7e2), burn_in=0.7 * 700, seed=jnp.array(0)
        )
        np.testing.assert_allclose(found.cip, wanted, rtol=1e-5)
