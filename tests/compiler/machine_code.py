import ctypes
import re

import jax
import llvmlite.binding as llvm
import numpy as np

from learnenv_jax.backends.llvm_ops import Vectors
from learnenv_jax.backends.llvm_text import Writer
from learnenv_jax.compiler.program import Op
from learnenv_jax.compiler.scalarize import scalarize
from learnenv_jax.support.integers import ceil_div


def whole_program(function, *dtypes, parameters=()):
    """The program of a function of scalars, with what its set-up would compute as literals."""

    def as_numbers(parameters, *values):  # LLVM would pack a vector of truth values as bits.
        leaves = jax.tree.leaves(function(*parameters, *values))
        return [leaf.astype(np.int32) if leaf.dtype == bool else leaf for leaf in leaves]

    specs = [jax.ShapeDtypeStruct((), dtype) for dtype in dtypes]
    precision = np.dtype("float64" if np.dtype("float64") in dtypes else "float32")
    with jax.enable_x64(precision == np.float64):
        set_up, program = scalarize(as_numbers, parameters, specs, precision)
        constants = set_up.constants(list(parameters)).tolist()
    ops = [Op("literal", (), op.dtype, constants[op.value]) if op.name == "constant" else op for op in program.ops]
    return program._replace(ops=tuple(ops))


def machine_code(function, *arrays, parameters=()):
    """Run an elementwise function as the CPU kernel would, and check that it needs no library."""
    program = whole_program(function, *(array.dtype for array in arrays), parameters=parameters)
    width = 8
    size = len(arrays[0])
    out = Writer()
    vectors = Vectors(out, width)
    inputs = [np.resize(array, size + width) for array in arrays]
    results = [np.zeros(size + width, program.ops[position].dtype) for position in program.outputs]
    kinds = [vectors.kind(array.dtype) for array in inputs + results]
    names = [f"%array{k}" for k in range(len(kinds))]
    with out.loop(ceil_div(size, width)) as index:
        values = vectors.run(program, [out.load(kinds[k], names[k], index) for k in range(len(inputs))])
        for k, value in enumerate(values, len(inputs)):
            out.store(kinds[k], value, names[k], index)
    header = f"define void @run(ptr {', ptr '.join(names)}) {{"
    text = "\n".join([*out.declarations, header, *out.lines, "ret void", "}"])
    assert set(re.findall(r"@llvm\.(\w+)", text)) <= {"fmuladd", "fabs", "floor", "ceil", "sqrt", "ctpop"}
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features().flatten()
    machine = llvm.Target.from_default_triple().create_target_machine(llvm.get_host_cpu_name(), features, jit=True)
    with llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine) as owner:
        owner.finalize_object()
        run = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(names))(owner.get_function_address("run"))
        run(*(array.ctypes.data for array in inputs + results))
    return [result[:size] for result in results]
