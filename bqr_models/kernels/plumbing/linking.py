"""Compiling a kernel and all that it calls as one program.

Numba would wrap each callee for Python, optimise it and turn it into machine code, and then
optimise a copy of it again inside each caller. Here a callee stays as LLVM's intermediate code, and
only the kernel that Python calls is optimised, once. A callee with a loop stays a function of its
own within it, unless it is marked `inlined`.

That kernel also has private copies of its callees. Numba's copies are weak symbols, so a process
would run whichever it loaded first, and a seed's draws would depend on what had been compiled.

The methods that begin with an underscore replace private ones of Numba.
"""

import gc
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Unlinked(JITCodeLibrary):
    """The intermediate code of a callee, with that of its own callees."""

    def __init__(self, codegen: Any, stays_apart: Callable[[], bool]) -> None:
        super().__init__(codegen, "kernel")
        self._stays_apart = stays_apart

    def add_ir_module(self, module: Any) -> None:
        if self._stays_apart():
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        _tidy(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Program(JITCodeLibrary):
    """The machine code of a kernel that Python calls."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):
                # It only unpacks Python's arguments, at a length that is slow to optimise.
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        _tidy(module)

    def _optimize_final_module(self) -> None:
        for function in self.get_defined_functions():
            if function.linkage == llvm.Linkage.linkonce_odr and function.name.startswith("_ZN"):
                # A call then passes only the parts of an array that its callee reads.
                function.linkage = llvm.Linkage.internal
        super()._optimize_final_module()


def _tidy(module: Any) -> None:
    """Put variables in registers, which makes Numba's code several times shorter to copy."""
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.add_instruction_combine_pass()
    machine = llvm.Target.from_default_triple().create_target_machine()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))


class WholeProgram(Compiler):
    """Numba's pipeline for a kernel that Python calls."""

    def __init__(self, typing_context: Any, context: Any, library: Any, *rest: Any) -> None:
        library = _Program(context.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing_context, context, library, *rest)
        self.state.flags.forceinline = False  # its only caller is the unoptimised wrapper

    def compile_extra(self, function: Any) -> Any:
        # Compiling makes so many objects that Python would search its whole heap again and again.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class Callee(Compiler):
    """Numba's pipeline for a kernel that another calls, which stops short of machine code."""

    def __init__(self, typing_context: Any, context: Any, library: Any, *rest: Any) -> None:
        library = _Unlinked(context.codegen(), self.stays_apart)
        super().__init__(typing_context, context, library, *rest)
        self.state.flags.no_compile = True
        self._context = context

    def compile_extra(self, function: Any) -> Any:
        result = super().compile_extra(function)
        handle = object()  # by which Numba finds the code, in place of a function for Python
        self._context.insert_user_function(handle, result.fndesc, [result.library])
        return result._replace(entry_point=handle)

    def stays_apart(self) -> bool:
        """Whether to forbid copies of it, since each copy of a loop is slow to optimise."""
        has_loops = bool(compute_cfg_from_blocks(self.state.func_ir.blocks).loops())
        return has_loops and not self.state.flags.forceinline
