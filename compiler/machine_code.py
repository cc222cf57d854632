"""Optimising a function's LLVM source into an object file, and linking that file into this process."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from numba import _dynfunc
from numba.core.environment import lookup_environment
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

# The prefixes of symbols that hold an address in this process. numba makes them for a large global array, and for
# mutual recursion. Code that has one cannot be cached.
_OF_THIS_PROCESS = ("numba.dynamic.globals", ".numba.unresolved")


class MachineCode(NamedTuple):
    """A compiled function, in the form that the cache stores."""

    content: bytes  # the object file
    function: str  # the function's symbol
    wrapper: str  # the symbol of the wrapper that Python calls, or "" if there is none
    environment: Any  # the wrapper's environment
    environments: list[Any]  # numba's holders of the Python objects that the compiled code refers to
    is_portable: bool  # whether another process can load it


def machine_code(result: Any, from_python: bool) -> MachineCode:
    """Optimise the `result` of numba's compiler, and emit it. With `from_python`, its Python wrapper is kept too."""
    result.library._ensure_finalized()
    module = result.library._final_module.clone()  # numba's own pipeline has already given the original to its engine
    machine = result.codegen._tm
    function = result.fndesc.llvm_func_name
    wrapper = result.fndesc.llvm_cpython_wrapper_name if from_python else ""
    for other in module.functions:
        if not other.is_declaration and other.name not in (function, wrapper):
            other.linkage = "internal"
    # Kernels are vectorised by hand and their loops are short: more effort gives no faster code.
    tuning = llvm.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_vectorization = False
    tuning.slp_vectorization = False
    tuning.loop_unrolling = False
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
    """Load the code into this process. Returns the function's address, and its Python wrapper or None."""
    context = cpu_target.target_context
    if b"NRT_" in code.content:  # it allocates memory, and so needs numba's runtime
        rtsys.initialize(context)
    engine = context.codegen()._engine._ee
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.content))
    engine.finalize_object()
    environments = list(code.environments)
    if code.wrapper:
        environments.append(code.environment)
    for environment in environments:
        context.codegen().set_env(environment.env_name, environment)
    address = engine.get_function_address(code.function)
    if not code.wrapper:
        return address, None
    wrapper = engine.get_function_address(code.wrapper)
    return address, _dynfunc.make_function(sys.modules[__name__], code.function, "", wrapper, code.environment, ())
