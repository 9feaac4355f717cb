"""Machine code for this processor, kept on disk between runs."""

import contextlib
import ctypes
import hashlib
import inspect
import io
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
from llvmlite import ir
from platformdirs import user_cache_path
from tqdm import tqdm

from pyro_cle.disk.writing import write_atomically
from pyro_cle.simd.control import NAME
from pyro_cle.simd.pieces import modules_of
from pyro_cle.simd.program import no_garbage_collection

_DIGEST_SIZE, _LENGTH_SIZE = 32, 8
#: In seconds: a longer compilation shows its progress, on a terminal.
_PATIENCE = 2.0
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


def register_bytes() -> int:
    return 64 if "+avx512f" in _host()[2] else 32


@cache
def _digest_of_sources(*paths: Path) -> str:
    files = [file for path in paths for file in sorted(path.glob("*.py")) or [path]]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _target() -> Any:
    triple, cpu, features = _host()
    return llvm.Target.from_triple(triple).create_target_machine(
        cpu=cpu, features=features, opt=2, codemodel="jitdefault", jit=True
    )


def _object_code(text: str, optimise: bool) -> bytes:
    target = _target()
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    if optimise:
        options = llvm.create_pipeline_tuning_options(speed_level=1)
        options.loop_unrolling = False
        passes = llvm.create_pass_builder(target, options)
        passes.getModulePassManager().run(module, passes)
    return target.emit_object(module)


def _compile(source: ir.Module) -> list[bytes]:
    """Ctrl-C is served between pieces. They gain too little from the optimiser to wait for it."""
    function = source.get_global(NAME)
    if not function.pieces:
        return [_object_code(str(source), optimise=True)]
    texts, objects = list(modules_of(function)), []
    options: dict[str, Any] = {"delay": _PATIENCE, "leave": False, "disable": None}
    layout = "compiling the model {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=sum(map(len, texts)), bar_format=layout, **options) as bar:
        for text in texts:
            objects.append(_object_code(text, text is texts[-1] and function.is_a_hot_loop))
            bar.update(len(text))
    return objects


def _joined(objects: Sequence[bytes]) -> bytes:
    return b"".join(len(code).to_bytes(_LENGTH_SIZE) + code for code in objects)


def _parted(joined: bytes) -> Iterator[bytes]:
    stream = io.BytesIO(joined)
    while length := int.from_bytes(stream.read(_LENGTH_SIZE)):
        yield stream.read(length)


def _cached_code(key: str, write: Callable[[], ir.Module]) -> bytes:
    folder = Path(os.environ.get("PYRO_CLE_CACHE_DIR") or user_cache_path("pyro_cle"))
    path = folder / f"{key}.kernel"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST_SIZE:]).digest() == stored[:_DIGEST_SIZE]:
            return stored[_DIGEST_SIZE:]
    with no_garbage_collection():
        code = _joined(_compile(write()))
    # A cache that cannot be written only costs the next run a compilation.
    with contextlib.suppress(OSError), write_atomically(path) as draft:
        draft.write_bytes(hashlib.sha256(code).digest() + code)
    return code


def load_kernel(
    write: Callable[..., ir.Module],
    settings: tuple[Any, ...],
    arguments: Sequence[Any],
    also_written_by: Sequence[Path] = (),
) -> Any:
    """The function in `write(*settings)`, which releases the interpreter lock while it runs.

    `arguments` are its ctypes. It is compiled again when the settings or its writers' files change.
    """
    with _lock:
        writers = (Path(__file__).parent, Path(inspect.getfile(write)), *also_written_by)
        identity = (settings, _host(), llvmlite.__version__, _digest_of_sources(*writers))
        key = hashlib.sha256(repr((write.__name__, identity)).encode()).hexdigest()
        if key not in _loaded:
            code = _cached_code(key, lambda: write(*settings))
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
            for part in _parted(code):
                engine.add_object_file(llvm.ObjectFileRef.from_data(part))
            engine.finalize_object()
            signature = ctypes.CFUNCTYPE(None, *arguments)
            _loaded[key] = (signature(engine.get_function_address(NAME)), engine)
        return _loaded[key][0]
