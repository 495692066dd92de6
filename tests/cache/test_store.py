"""The folder: where it is, what it holds, and when it is not trusted."""

import errno
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jaxlib
import llvmlite
import llvmlite.binding as llvm
import pytest

import learnenv_jax as le
from learnenv_jax.cache import keys, settings, sources
from learnenv_jax.cache.store import Entry

from ..helpers import ENV

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs owners and modes")


def written(folder, label, contents=b"code"):
    """The file of a new entry."""
    before = set(folder.glob("*"))
    Entry(label).write(contents)
    (path,) = set(folder.glob("*")) - before
    return path


def test_an_entry_is_made_once():
    assert Entry("a").read_or_make(lambda: b"first") == b"first"
    assert Entry("a").read_or_make(lambda: b"second") == b"first"
    assert Entry("b").read() is None


@pytest.mark.skipif(sys.platform != "linux", reason="the convention of Linux")
def test_the_usual_folder_follows_xdg(monkeypatch, tmp_path):
    monkeypatch.delenv(settings.FOLDER)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert written(tmp_path / ".cache" / "learnenv_jax", "a").exists()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "scratch"))
    assert written(tmp_path / "scratch" / "learnenv_jax", "a").exists()


def test_switched_off_it_is_neither_read_nor_written(folder, monkeypatch):
    path = written(folder, "a")
    monkeypatch.setenv(settings.SWITCH, "off")
    Entry("b").write(b"code")
    assert Entry("a").read() is None and list(folder.iterdir()) == [path]


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        (settings.SWITCH, "/some/folder"),
        (settings.FOLDER, "relative"),
        (settings.FOLDER, __file__),
        *((settings.MEGABYTES, size) for size in ("1GB", "0", "-5", "nan", "inf")),
    ],
)
def test_a_bad_setting_is_named(variable, value, monkeypatch):
    monkeypatch.setenv(variable, value)
    with pytest.raises(le.InputError, match=f"^{variable}="):
        Entry("a")


def test_a_bad_setting_is_not_taken_for_a_failed_kernel(monkeypatch, new_loops):
    monkeypatch.setenv(settings.SWITCH, "maybe")
    with pytest.raises(le.InputError, match=r"^LEARNENV_CACHE='maybe'"):
        le.sweep(le.SEPI(), ENV, steps=100)


def test_the_cap_removes_what_was_used_longest_ago_and_no_other_file(folder, monkeypatch):
    monkeypatch.setenv(settings.MEGABYTES, "0.035")
    for moment, label in enumerate("abc", 1):
        os.utime(written(folder, label, bytes(10_000)), (moment, moment))
    thesis, left_by_a_crash = folder / "thesis.tex", folder / f"{'0' * 64}.x1y2.learnenv"
    for path in (thesis, left_by_a_crash):
        path.write_bytes(bytes(10_000))
        os.utime(path, (0, 0))
    Entry("a").read()
    Entry("d").write(bytes(10_000))
    Entry("too large").write(bytes(40_000))
    assert [label for label in (*"abcd", "too large") if Entry(label).read()] == ["a", "c", "d"]
    assert thesis.exists() and not left_by_a_crash.exists()


@pytest.mark.parametrize(
    "damage",
    [lambda whole: b"", lambda whole: whole[:10], lambda whole: whole[:-1], lambda whole: whole[:-1] + b"?"],
    ids=["empty", "cut in the checksum", "cut at the end", "changed"],
)
def test_a_damaged_entry_is_made_again(folder, damage):
    path = written(folder, "a")
    path.write_bytes(damage(path.read_bytes()))
    assert Entry("a").read_or_make(lambda: b"again") == b"again"
    assert Entry("a").read() == b"again"


def test_one_entry_cannot_pass_for_another(folder):
    written(folder, "a").replace(written(folder, "b"))
    assert Entry("b").read() is None


def test_readers_see_whole_entries_while_others_write(folder):
    versions = [bytes([number]) * 200_000 for number in range(4)]

    def write_and_read(contents):
        Entry("a").write(contents)
        return Entry("a").read()

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, versions * 20)) <= set(versions)
    assert len(list(folder.iterdir())) == 1


@pytest.mark.filterwarnings("error")
def test_a_read_only_disk_is_read_but_not_written(folder, monkeypatch):
    """The refusal is staged, since modes do not stop root."""

    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    path = written(folder, "a")
    with monkeypatch.context() as read_only:
        for name in ("mkdir", "open", "utime", "unlink"):
            read_only.setattr(os, name, refuse)
        Entry("a").remove()
        assert Entry("a").read() == b"code"
        assert Entry("b").read_or_make(lambda: b"made") == b"made"
        read_only.setenv(settings.FOLDER, str(folder / "new"))
        assert Entry("b").read_or_make(lambda: b"made") == b"made"
    assert list(folder.iterdir()) == [path]


@posix_only
def test_what_is_made_is_private_under_any_umask(folder):
    usual = os.umask(0)
    try:
        path = written(folder, "a")
    finally:
        os.umask(usual)
    assert (folder.stat().st_mode & 0o777, path.stat().st_mode & 0o777) == (0o700, 0o600)


@posix_only
@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777, None], ids=["group", "others", "sticky", "not the owner"])
def test_a_folder_that_another_user_can_write_to_is_ignored(folder, mode, monkeypatch):
    path = written(folder, "a")
    if mode is None:
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    else:
        folder.chmod(mode)
    with pytest.warns(UserWarning, match="another user can write there") as caught:
        assert Entry("a").read() is None
        Entry("b").write(b"code")
    assert len(caught) == 1 and list(folder.iterdir()) == [path]


@posix_only
def test_so_is_such_a_file_in_a_private_folder(folder):
    written(folder, "a").chmod(0o666)
    assert Entry("a").read() is None


@pytest.fixture
def look_again(monkeypatch):
    """Have the keys find out the sources and the processor on every use."""
    for name in ("source_digest", "_processor"):
        monkeypatch.setattr(keys, name, getattr(keys, name).__wrapped__)


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        *((library, "__version__", "99") for library in (jax, jaxlib, llvmlite)),
        (llvm, "get_host_cpu_name", lambda: "another"),
        (llvm, "get_host_cpu_features", lambda: llvm.FeatureMap(sse2=True)),
        (os, "environ", {"XLA_FLAGS": "--xla_cpu_enable_fast_math=true"}),
    ],
)
def test_keys_cover_the_versions_the_processor_and_the_flags(owner, name, value, monkeypatch, look_again):
    before = keys.key_of("a")
    with monkeypatch.context() as changed:
        changed.setattr(owner, name, value)
        assert keys.key_of("a") not in (before, None)
    assert keys.key_of("a") == before


def test_keys_cover_the_source_and_a_process_has_none_once_that_is_edited(tmp_path, monkeypatch, look_again):
    assert Path(le.__file__).parent / "backends" / "cpu" / "tile.py" in sources.FILES
    source = tmp_path / "tile.py"
    monkeypatch.setattr(sources, "FILES", [source])

    def key_in_a_new_process():
        monkeypatch.setattr(sources, "_stamps_at_import", sources._stamps())
        return keys.key_of("a")

    source.write_text("WIDTH = 8")
    before = key_in_a_new_process()
    source.write_text("WIDTH = 16")
    assert before is not None and keys.key_of("a") is None
    assert key_in_a_new_process() not in (before, None)


def test_machines_that_tell_no_features_share_no_keys(monkeypatch, look_again):
    def key_on(host):
        monkeypatch.setattr(keys.platform, "node", lambda: host)
        return keys.key_of("a")

    assert key_on("node1") == key_on("node2")
    monkeypatch.setattr(llvm, "get_host_cpu_features", llvm.FeatureMap)
    assert key_on("node1") == key_on("node1") != key_on("node2")
