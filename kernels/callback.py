"""An `Estimator` whose likelihood is an ordinary Python function."""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ismcmc.kernels.compile import kernel
from ismcmc.kernels.estimator import Estimator, Trajectory, new_faults, no_trace, nothing_shared, theta_lanes
from ismcmc.kernels.structs import Context, Struct
from ismcmc.kernels.views import Floats

_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)


_latest = threading.local()


class CallbackFailed(Exception):
    """The Python function raised."""

    @property
    def cause(self) -> BaseException:
        """Its exception, for the thread that ran it."""
        return _latest.error


class _Hook:
    def __init__(self, function: Callable[[np.ndarray, int, int], float], theta: np.ndarray) -> None:
        self.value = np.zeros(1)

        def guarded(lane: int, particles: int, key: int) -> int:
            try:
                self.value[0] = function(theta[:, lane], particles, key)
            except BaseException as error:  # ctypes would print it and go on
                _latest.error = error
                return 1
            return 0

        self._c_function = _C_FUNCTION(guarded)
        self.address = ctypes.cast(self._c_function, ctypes.c_void_p).value


class Callback(Struct):
    hook: Context
    value: Floats


def callback_estimator(
    function: Callable[[np.ndarray, int, int], float], theta: np.ndarray, trajectory: Trajectory
) -> Estimator:
    """`function(θ, particles, key)` returns log |V| and fills `trajectory` as it goes."""
    lanes = theta_lanes(theta)
    hook = _Hook(function, lanes)
    return Estimator(Callback(hook, hook.value), nothing_shared, _estimate, no_trace, trajectory, new_faults(), lanes)


@intrinsic
def _call_c(context: Any, address: Any, lane: Any, particles: Any, key: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        kind = ir.FunctionType(ir.IntType(64), [ir.IntType(64)] * 3)
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.int64(*[types.int64] * 4), emit


@kernel
def _estimate(callback: Callback, lane: int, particles: int, key: int) -> float:
    if _call_c(callback.hook, lane, particles, key):
        raise CallbackFailed
    return callback.value[0]
