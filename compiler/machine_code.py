"""From a function in LLVM's source to an object file, and from that to something that this process can call."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from numba import _dynfunc
from numba.core.environment import lookup_environment
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

_OF_THIS_PROCESS = ("numba.dynamic.globals", ".numba.unresolved")  # a large array, and mutual recursion


class MachineCode(NamedTuple):
    content: bytes
    function: str
    wrapper: str  # which Python calls, if there is one
    environment: Any  # the wrapper's
    environments: list[Any]  # numba's name for the Python objects that compiled code refers to
    is_portable: bool


def machine_code(result: Any, from_python: bool) -> MachineCode:
    """Of what `ShortCompiler` gave."""
    result.library.finalize()
    module = result.library._final_module
    machine = result.codegen._tm
    function = result.fndesc.llvm_func_name
    wrapper = result.fndesc.llvm_cpython_wrapper_name * from_python
    for other in module.functions:
        if not other.is_declaration and other.name not in (function, wrapper):
            other.linkage = "internal"
    # Kernels are vectorised by hand and their loops are short: more effort gives no faster code.
    tuning = llvm.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, tuning)
    passes = builder.getModulePassManager()
    passes.add_refprune_pass()
    passes.run(module, builder)
    names = [variable.name for variable in module.global_variables]
    environments = [found for found in map(lookup_environment, names) if found is not None and found.consts]
    is_portable = not any(name.startswith(_OF_THIS_PROCESS) for name in names)
    is_portable &= all(environment.can_cache() for environment in environments)
    return MachineCode(machine.emit_object(module), function, wrapper, result.environment, environments, is_portable)


def link(code: MachineCode) -> tuple[int, Callable | None]:
    """The function's address, and its wrapper."""
    context = cpu_target.target_context
    if b"NRT_" in code.content:  # it allocates
        rtsys.initialize(context)
    engine = context.codegen()._engine._ee
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.content))
    engine.finalize_object()
    for environment in [*code.environments, *[code.environment] * bool(code.wrapper)]:
        context.codegen().set_env(environment.env_name, environment)
    address = engine.get_function_address(code.function)
    if not code.wrapper:
        return address, None
    wrapper = engine.get_function_address(code.wrapper)
    return address, _dynfunc.make_function(sys.modules[__name__], code.function, "", wrapper, code.environment, ())
