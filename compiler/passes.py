"""A short compiler pipeline, from one of the package's functions to LLVM's intermediate representation (IR).

numba's own pipeline optimises every function twice and makes machine code for it, although a helper is only ever linked
into its callers. It also has passes for language features that no kernel uses, and looks each operator up many times.
Users' functions go through numba's own passes, and the two kinds can call each other.

The classes here override numba's private methods, so `pipelines.py` uses them only on a tested release. They change no
result. docs/kernels.md gives the time that each one saves.
"""

import functools
import operator
from typing import Any

from numba import _dynfunc, types
from numba.core import ir_utils, lowering, postproc, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.rewrites import rewrite_registry

from ismcmc.compiler.digests import is_ours


class _UnoptimisedLibrary(JITCodeLibrary):
    """A function's IR, linked with all that it calls but not optimised. `machine_code` optimises it, once."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _CachedTyping:
    """numba's typing context, which here remembers the signature that it finds for an operator or built-in function."""

    _known: dict[tuple, Any] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or (isinstance(function, types.Type) and not isinstance(function, types.Function)):
            return self._context.resolve_function_type(function, arguments, keywords)
        key = (function, *arguments)
        if self._known.get(key) is None:  # a failure is not remembered, since an overload may be registered later
            self._known[key] = self._context.resolve_function_type(function, arguments, keywords)
        return self._known[key]


class _UncountedLower(lowering.Lower):
    """Lowers a function that holds nothing with a reference count, and finds its operators through `_CachedTyping`."""

    def incref(self, kind: Any, value: Any) -> None:
        pass

    decref = incref

    def _apply(self, operation: Any, signature: Any, operands: tuple, result: Any) -> Any:
        typing = _CachedTyping(self.context.typing_context)
        function = typing.resolve_value_type(operation)
        emit = self.context.get_function(function, typing.resolve_function_type(function, signature.args, {}))
        value = emit(self.builder, [self._cast_var(*pair) for pair in zip(operands, signature.args, strict=True)])
        return self.context.cast(self.builder, value, signature.return_type, result)

    def lower_binop(self, result: Any, expression: Any, operation: Any) -> Any:
        if operation in (operator.pow, operator.ipow):  # a constant exponent has its own code
            return super().lower_binop(result, expression, operation)
        return self._apply(operation, self.fndesc.calltypes[expression], (expression.lhs, expression.rhs), result)

    def lower_getitem(self, result: Any, expression: Any, value: Any, index: Any, signature: Any) -> Any:
        return self._apply(operator.getitem, signature, (value, index), result)


@register_pass(mutates_CFG=False, analysis_only=False)
class _Rewrites(FunctionPass):
    """numba's rewrites of constant indexes, powers and exceptions, and of `print`, without its analyses around them."""

    _name = "ismcmc_rewrites"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        blocks = state.func_ir.blocks
        for rewrite in (kind(state) for kind in rewrite_registry.rewrites["before-inference"]):
            for label in blocks:
                while rewrite.match(state.func_ir, blocks[label], None, None):
                    blocks[label] = rewrite.apply()
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    """Lowers with `_UncountedLower`, or with numba's own class where the function allocates an array."""

    _name = "ismcmc_lowering"
    lowering_class = _UncountedLower

    def run_pass(self, state: Any) -> bool:
        state.func_ir = typed_passes.PreLowerStripPhis()._strip_phi_nodes(state.func_ir)
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        models = state.targetctx.data_model_manager
        if any(models[kind].contains_nrt_meminfo() for kind in set(state.typemap.values())):
            postproc.PostProcessor(state.func_ir).run(emit_dels=True)
            return typed_passes.NativeLowering().run_pass(state)
        return super().run_pass(state)


@functools.cache
def _passes() -> PassManager:
    passes = PassManager("nopython")
    for step in (
        untyped_passes.TranslateByteCode,
        untyped_passes.FixupArgs,
        untyped_passes.RewriteSemanticConstants,
        untyped_passes.DeadBranchPrune,
        _Rewrites,
        untyped_passes.ReconstructSSA,
        typed_passes.NopythonTypeInference,
        _Lowering,
        typed_passes.NoPythonBackend,
    ):
        passes.add_pass(step)
    passes.finalize()
    return passes


class ShortCompiler(CompilerBase):
    """The pipeline. It makes no machine code, so what it compiles can be called only through a `Kernel`."""

    def define_pipelines(self) -> list[PassManager]:
        if is_ours(self.state.func_id.func):
            return [_passes()]
        return [DefaultPassBuilder.define_nopython_pipeline(self.state)]

    def _compile_core(self) -> Any:
        state = self.state
        state.library = _UnoptimisedLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
        state.typingctx = _CachedTyping(state.typingctx)
        state.flags.no_compile = True
        result = super()._compile_core()
        # Compiled callers find a function by its entry point.
        entry = _dynfunc.make_function(
            result.fndesc.lookup_module(), result.fndesc.qualname, "", 0, result.environment, ()
        )
        result.target_context.insert_user_function(entry, result.fndesc, [result.library])
        return result._replace(entry_point=entry)
