"""Treating denormal numbers as zero while a kernel runs.

Ahead of every wavefront lies a band of them, and x86 processors take a hundred times longer over each.
The setting belongs to the thread, and other processors need none.
"""

from __future__ import annotations

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_X86 = platform.machine().lower() in ("x86_64", "amd64")
_WORD = ir.IntType(32)
_FLUSH_INPUTS_AND_RESULTS = 0x8040


def _control(builder: Any, instruction: str, slot: Any) -> None:
    pointer = builder.bitcast(slot, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [pointer.type])
    builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}"), [pointer]
    )


def _flush(typing: Any) -> Any:
    """Start treating denormals as zero, and return the earlier setting for `restore`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _X86:
            return _WORD(0)
        slot = cgutils.alloca_once(builder, _WORD)
        _control(builder, "stmxcsr", slot)
        earlier = builder.load(slot)
        builder.store(builder.or_(earlier, _WORD(_FLUSH_INPUTS_AND_RESULTS)), slot)
        _control(builder, "ldmxcsr", slot)
        return earlier

    return types.int32(), build


def _restore(typing: Any, earlier: Any) -> Any:
    """Put back the setting that `flush` returned."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        if _X86:
            _control(builder, "ldmxcsr", cgutils.alloca_once_value(builder, args[0]))

    return types.none(types.int32), build


flush: Any = intrinsic(_flush)
restore: Any = intrinsic(_restore)
