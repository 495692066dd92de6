"""What the handlers assume of XLA's foreign function interface, against jaxlib's header, and the launcher's stages."""

import ctypes
import importlib.metadata
import re
import tomllib
from pathlib import Path

import jax
import llvmlite.binding as llvm
import numpy as np

from learnenv_jax.backends import ffi
from learnenv_jax.backends.convention import BUFFERS
from learnenv_jax.backends.cpu import host
from learnenv_jax.backends.cuda import launcher

HEADER = re.sub(r"//.*", "", Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text())
STRUCTS = dict(re.findall(r"struct (\w+) \{(.*?)\}", HEADER, re.DOTALL))


def struct(name):
    """One of the header's structs, for ctypes."""
    body = re.sub(r"_XLA_FFI_API_STRUCT_FIELD\(XLA_FFI_(\w+)\)", r"void* \1", STRUCTS[name])
    fields = []
    for kind, field in re.findall(r"\s*([^;]+?)\s+(\w+);", body):
        if kind.endswith("*") or kind in ("size_t", "int64_t"):
            fields.append((field, ctypes.c_uint64))
        else:
            fields.append((field, struct(kind) if kind in STRUCTS else ctypes.c_int))
    return type(name, (ctypes.Structure,), {"_fields_": fields})


def place(name, field):
    return getattr(struct(f"XLA_FFI_{name}"), field).offset / 8


def number(name):
    return int(re.search(rf"XLA_FFI_{name}[ =]+(\d+)", HEADER)[1])


def test_places_and_numbers_are_those_of_the_header():
    frame = {field: place("CallFrame", field) for field in ffi.FRAME}
    frame["args"] += place("Args", "args")
    frame["rets"] += place("Rets", "rets")
    assert frame == ffi.FRAME
    assert {function: place("Api", function) for function in ffi.API} == ffi.API
    assert (place("Buffer", "data"), place("Buffer", "dims")) == (ffi.BUFFER_DATA, ffi.BUFFER_DIMS)
    assert place("Metadata_Extension", "metadata") == ffi.METADATA
    assert number("Extension_Metadata") == ffi.METADATA_EXTENSION
    assert {stage: number(f"ExecutionStage_{stage.upper()}") for stage in ffi.STAGES} == ffi.STAGES
    assert number("Error_Code_INTERNAL") == launcher.INTERNAL


def handler_of(text, name):
    address = host.address_of(text.replace("@handle(", f"@{name}("), name)
    return ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(address)


def test_a_handler_declares_the_version_of_the_lowest_jaxlib():
    metadata = struct("XLA_FFI_Metadata")(traits=-1)
    extension = struct("XLA_FFI_Metadata_Extension")(metadata=ctypes.addressof(metadata))
    extension.extension_base.type = number("Extension_Metadata")
    frame = struct("XLA_FFI_CallFrame")(extension_start=ctypes.addressof(extension))
    launcher._driver_table()
    assert handler_of(launcher.module("any PTX"), "asked_for_its_version")(ctypes.byref(frame)) is None
    declared = metadata.api_version.major_version, metadata.api_version.minor_version
    in_header = number("API_MAJOR"), number("API_MINOR")
    assert declared <= in_header and metadata.traits == 0

    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    if f"jax>={importlib.metadata.version('jaxlib')}" in project["dependencies"]:
        assert declared == in_header


def test_the_launcher_is_registered_for_both_stages(monkeypatch):
    registered = {}
    monkeypatch.setattr(jax.ffi, "register_ffi_target", lambda name, stages, platform: registered.update(stages))
    launcher.register("PTX that no other test has")
    assert list(registered) == ["initialize", "execute"]


def test_each_card_loads_the_kernel_as_it_is_initialized_and_only_launches_it_later(monkeypatch):
    calls = []
    card = 0

    def noting(name):
        def function(answer):
            calls.append(name)
            if name != "cuLaunchKernel":
                answer[0] = card if name == "cuCtxGetDevice" else 1
            return 0

        return ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_int64))(function)

    functions = [noting(name) for name in launcher.DRIVER_FUNCTIONS]
    table = (ctypes.c_void_p * len(functions))(*(ctypes.cast(function, ctypes.c_void_p) for function in functions))
    llvm.add_symbol("driver_that_takes_notes", ctypes.addressof(table))
    monkeypatch.setattr(launcher, "DRIVER_TABLE", "driver_that_takes_notes")
    handle = handler_of(launcher.module("any PTX"), "called_in_stages")

    get_stream = ctypes.CFUNCTYPE(ctypes.c_void_p)(lambda: None)
    api = struct("XLA_FFI_Api")(Stream_Get=ctypes.cast(get_stream, ctypes.c_void_p).value)
    shape = np.ones(1, np.int64)
    buffer = struct("XLA_FFI_Buffer")(dims=shape.ctypes.data)
    buffers = np.full(len(BUFFERS), ctypes.addressof(buffer), np.uint64)
    frame = struct("XLA_FFI_CallFrame")(api=ctypes.addressof(api))
    frame.args.args = frame.rets.rets = buffers.ctypes.data

    def calls_in(stage):
        calls.clear()
        frame.stage = number(f"ExecutionStage_{stage}")
        assert handle(ctypes.byref(frame)) is None
        return [name for name in calls if name != "cuCtxGetDevice"]

    for card in (0, 1):
        assert calls_in("INITIALIZE") == ["cuModuleLoadData", "cuModuleGetFunction"], card
        assert calls_in("EXECUTE") == ["cuLaunchKernel"]
        assert calls_in("INITIALIZE") == []
