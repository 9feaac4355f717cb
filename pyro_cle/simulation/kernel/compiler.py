"""Machine code for a program, kept on disk between runs."""

import contextlib
import hashlib
import os
import threading
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
from platformdirs import user_cache_path

from pyro_cle.files import write_atomically
from pyro_cle.simulation import streams
from pyro_cle.simulation.kernel.loops import NAME, SIGNATURE, build_module
from pyro_cle.simulation.kernel.program import Program

_DIGEST_SIZE = 32
# LLVM's global context is not thread-safe.
_lock = threading.Lock()
# An execution engine owns its code's memory, so it is kept beside the function.
_loaded: dict[str, tuple[Any, Any]] = {}


@cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = ""
    with contextlib.suppress(RuntimeError):
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


@cache
def _generator_version() -> str:
    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(streams.__file__)]
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


def lanes_for(program: Program, double: bool) -> int:
    """Several registers side by side hide a step's latency, until they no longer fit."""
    register_bytes = 64 if "+avx512f" in _host()[2] else 32
    registers = 4 if len(program.nodes) < 1500 else 1
    return registers * register_bytes // (8 if double else 4)


def _target() -> Any:
    triple, cpu, features = _host()
    return llvm.Target.from_triple(triple).create_target_machine(
        cpu=cpu, features=features, opt=2, codemodel="jitdefault", jit=True
    )


def _compile(program: Program, double: bool) -> bytes:
    target = _target()
    module = llvm.parse_assembly(str(build_module(program, double, lanes_for(program, double))))
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = False
    passes = llvm.create_pass_builder(target, options)
    passes.getModulePassManager().run(module, passes)
    return target.emit_object(module)


def _cached_code(key: str, program: Program, double: bool) -> bytes:
    folder = Path(os.environ.get("PYRO_CLE_CACHE_DIR") or user_cache_path("pyro_cle"))
    path = folder / f"{key}.kernel"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST_SIZE:]).digest() == stored[:_DIGEST_SIZE]:
            return stored[_DIGEST_SIZE:]
    code = _compile(program, double)
    # A cache that cannot be written only costs the next run a compilation.
    with contextlib.suppress(OSError), write_atomically(path) as draft:
        draft.write_bytes(hashlib.sha256(code).digest() + code)
    return code


def load_kernel(program: Program, double: bool) -> Any:
    """A function of `SIGNATURE`, which releases the interpreter lock while it runs."""
    with _lock:
        identity = (program, double, _host(), llvmlite.__version__, _generator_version())
        key = hashlib.sha256(repr(identity).encode()).hexdigest()
        if key not in _loaded:
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
            engine.add_object_file(llvm.ObjectFileRef.from_data(_cached_code(key, program, double)))
            engine.finalize_object()
            _loaded[key] = (SIGNATURE(engine.get_function_address(NAME)), engine)
        return _loaded[key][0]
