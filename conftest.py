import gc
import os
import shutil
import signal
import tempfile
from pathlib import Path

import hypothesis
import jax
import matplotlib
import numpy as np
import pytest

import learnenv_jax as le
from learnenv_jax.cache import settings
from learnenv_jax.engine import dynamics, traced_system

# The warning of a sweep in which some runs are drifting, and nothing else is wrong.
ONLY_DRIFTING = r"ignore:Of \d+ results. \d+ drifting \([^()]*\)\.$:learnenv_jax.StatusWarning"
# Examples in docstrings, which cannot carry a mark themselves.
LONG_EXAMPLES = (
    "learnenv_jax.analysis.check_dt.check_dt",
    "learnenv_jax.analysis.spectra.frequency_response",
    "learnenv_jax.analysis.spectra.spectrum",
    "learnenv_jax.fitting.general.fit",
    "learnenv_jax.plot.fits.fit_history",
)

matplotlib.use("Agg")
hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=15, database=None)
hypothesis.settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="also run the long checks of accuracy")


def pytest_configure(config):
    config.addinivalue_line("markers", "full: a long check, run with --full")
    config.addinivalue_line("markers", "short_runs: its runs are too short to be stationary, and may be flagged so")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell starts background jobs with it ignored.
    gc.set_threshold(100_000, 50, 100)  # Tracing makes so many objects that the usual searches for cycles take 7%.
    if hasattr(config, "workerinput"):  # A worker inherits the environment of the main process.
        return
    use_a_temporary_cache(config)
    compile_quickly(config)


def temporary_folder(config):
    folder = tempfile.mkdtemp()
    config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    return folder


def use_a_temporary_cache(config):
    """All processes of the test run share one, whatever the user's own settings are."""
    os.environ[settings.FOLDER] = temporary_folder(config)
    for name in (settings.SWITCH, settings.MEGABYTES):
        os.environ.pop(name, None)


def compile_quickly(config):
    """Compiling is most of the tests' time, so processes share what they compile."""
    options = {
        "jax_compilation_cache_dir": temporary_folder(config),
        "jax_persistent_cache_min_compile_time_secs": 0.05,
        "jax_traceback_in_locations_limit": 0,  # Only a profiler reads them.
    }
    for name, value in options.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)
    if jax.__version_info__ < (0, 11):
        os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.name in LONG_EXAMPLES:
            item.add_marker(pytest.mark.full)
        if "full" in item.keywords and not config.getoption("--full"):
            item.add_marker(pytest.mark.skip(reason="needs --full"))
        if item.get_closest_marker("short_runs"):
            item.add_marker(pytest.mark.filterwarnings(ONLY_DRIFTING))


@pytest.fixture
def nothing_cached(monkeypatch):
    """For a test that counts compilations, which code from the disk would hide."""
    monkeypatch.setattr("learnenv_jax.cache.store.Entry.read", lambda entry: None)


@pytest.fixture
def new_loops(monkeypatch):
    """A back end is chosen once a loop, so a test that tampers with the choice needs loops of its own.

    It must neither find a verdict in the cache nor leave one there.
    """
    monkeypatch.setenv(settings.SWITCH, "off")
    traced_system._trace_built_in.cache_clear()
    dynamics._loop_of.cache_clear()
    yield
    traced_system._trace_built_in.cache_clear()
    dynamics._loop_of.cache_clear()


@pytest.fixture(autouse=True, scope="module")
def room_for_more_code():
    """JAX keeps all that it compiles, and XLA crashes at Linux's default limit of 65,530 memory maps."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def examples_in_docstrings(request, doctest_namespace, monkeypatch):
    """They take the usual imports for granted, and may write files."""
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(jax=jax, jnp=jax.numpy, le=le, np=np)
        monkeypatch.chdir(request.getfixturevalue("tmp_path"))
