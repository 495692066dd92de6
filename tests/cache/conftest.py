import pytest

from learnenv_jax.cache import settings


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A cache that no other test has filled."""
    monkeypatch.setenv(settings.FOLDER, str(tmp_path / "cache"))
    return tmp_path / "cache"
