"""Compiles kernels with Numba, and keeps the compiled code on disk."""

import functools
import hashlib
import pickle
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys

from fastdenoise.common import resources

# The flags leave out nnan and ninf, as missing pixels are NaN, and reassoc, so that an untouched
# pixel stays exact.
FASTMATH = ("nsz", "arcp", "contract", "afn")
# Entry points that nothing calls only cost compile time.
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# These passes are skipped, as no helper has inner functions, array expressions, `with` or `raise`.
_IDLE_PASSES = {
    "with_lifting", "inline_closure_likes", "rewrite_semantic_constants", "dead_branch_prune",
    "rewrite_dynamic_raises", "make_function_op_code_to_jit_function", "inline_inlinables",
    "find_literally", "literal_unroll", "LiteralPropagation", "nopython_rewrites",
}  # fmt: skip


@functools.cache
def _source_digest() -> str:
    """Return a hash of the compiler's versions and of every file that Numba compiles from.

    Kernels inline code from each other's files, so an edit to any file outdates them all.
    """
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__} {sys.version}".encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        if source.parent.name != "tensors":
            digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def kernel_folder() -> Path:
    """Return the folder that caches this version's kernels."""
    return resources.cache_folder() / f"kernels-{_source_digest()}"


@functools.cache
def _announce() -> None:
    """Say that compiling has begun, once, and only to someone who is waiting at a terminal."""
    if sys.stderr and sys.stderr.isatty():
        words = "compiling for this processor, which takes some seconds and is then remembered"
        print(f"fastdenoise: {words}", file=sys.stderr, flush=True)


class _DiskCache(caching.NullCache):
    """Keeps each compiled signature in a file of its own.

    Numba's own cache can't key closures, fails where nothing is writable, and keeps an index
    that processes starting together can corrupt.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def _path(self, signature: Any, codegen: Any) -> Path:
        key = f"{self._name} {signature} {codegen.magic_tuple()}"
        return kernel_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.nbc"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            content = self._path(sig, target_context.codegen()).read_bytes()
        except OSError:
            _announce()
            return None
        checksum, payload = content[:32], content[32:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        # Object code needs at most the runtime. Loading all of Numba's compiler takes 0.2 s more.
        if b"NRT_" in payload:
            rtsys.initialize(target_context)
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, data: Any) -> None:
        if not data.library.has_dynamic_globals:
            payload = serialize.dumps(data._reduce())
            content = hashlib.sha256(payload).digest() + payload
            resources.save_to_cache(self._path(sig, data.codegen), content)


class _Unfinished(compiler.Compiler):
    """Leaves a helper as IR. The kernel that links it optimises it, and makes its machine code."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)  # type: ignore[no-untyped-call]
        library = self.state.library = self.state.targetctx.codegen().create_library("helper")
        library._optimize_functions = lambda _: None
        library._optimize_final_module = lambda: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        # Numba tells overloads apart by their entry points, which must be built-in functions.
        self.state.targetctx.get_executable = lambda *_: object().__sizeof__

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()  # type: ignore[no-untyped-call]
        pipeline.passes = [one for one in pipeline.passes if one[0].name() not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]


class _Compact(_Unfinished):
    """Leaves a helper as IR, and keeps LLVM from unrolling and vectorising its loops."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        add = self.state.library.add_ir_module

        def add_compact(module: Any) -> None:
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("optsize")
            add(module)

        self.state.library.add_ir_module = add_compact


def helper(function: Callable[..., Any], reorder: bool = False, pipeline: Any = _Unfinished) -> Any:
    """Compile a function that only kernels call. A sum vectorises only with `reorder`."""
    flags = {*FASTMATH, "reassoc"} if reorder else set(FASTMATH)
    return numba.njit(
        function,
        fastmath=flags,
        error_model="numpy",
        _nrt=False,
        pipeline_class=pipeline,
        **_NO_WRAPPERS,
    )


def minor_helper(function: Callable[..., Any]) -> Any:
    """Compile a helper for size, where its compile time matters more than its speed."""
    return helper(function, pipeline=_Compact)


def renamed(function: Callable[..., Any], variant: str) -> Callable[..., Any]:
    """Return a copy of `function` with a name of its own for this `variant`.

    Variants of a closure must not share a symbol, or the linker would take one for another.
    """
    name = f"{function.__module__}.{function.__qualname__} {variant}"
    symbol = f"{function.__name__}_{hashlib.sha256(name.encode()).hexdigest()[:12]}"
    copy = types.FunctionType(
        function.__code__, function.__globals__, symbol, None, function.__closure__
    )
    copy.__qualname__ = symbol
    return copy


def cached(function: Callable[..., Any], variant: str = "", **flags: Any) -> Any:
    """Compile `function` at its first call, or load it from disk.

    `variant` must spell out all that a closure captures.
    """
    function = renamed(function, variant)
    settings = {"nogil": True, "fastmath": set(FASTMATH), "error_model": "numpy"} | flags
    dispatcher: Any = numba.njit(function, **settings)
    dispatcher._cache = _DiskCache(function.__name__)
    # Our kernels use no other package's extensions, and searching for those takes long.
    dispatcher._compilation_chain_init_hook = lambda: None
    # With NUMBA_DISABLE_JIT it is a plain function.
    if hasattr(dispatcher, "compile"):
        dispatcher.compile = resources.without_collecting()(dispatcher.compile)
    return dispatcher
