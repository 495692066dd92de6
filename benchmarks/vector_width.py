"""Holds our kernels and the C to AVX2 on a processor that has AVX-512, so that it can measure both widths."""

import llvmlite.binding as llvm

from learnenv_jax.backends.cpu import host


def hold_to_avx2() -> None:
    """Call it before anything is compiled. It lasts as long as the process."""
    features = llvm.get_host_cpu_features()
    features.update({name: False for name in features if name.startswith(("avx512", "avx10", "evex512"))})
    llvm.get_host_cpu_features = lambda: features


def name() -> str:
    if host.architecture() != "x86_64":
        return host.architecture()
    return "AVX-512" if is_wide() else "AVX2"


def is_wide() -> bool:
    return bool(llvm.get_host_cpu_features().get("avx512f"))


def flags_for_c() -> list[str]:
    is_narrow_x86 = host.architecture() == "x86_64" and not is_wide()
    return ["-march=native", "-mno-avx512f"] if is_narrow_x86 else ["-march=native"]
