"""An `Estimator` whose likelihood is an ordinary Python function."""

import ctypes
import threading
from collections.abc import Callable

import numpy as np

from ismcmc.compiler.decorators import kernel
from ismcmc.compiler.structs import Context, Struct, call_c
from ismcmc.compiler.views import Floats
from ismcmc.kernels.estimator import Estimator, Trajectory, new_faults, no_trace, nothing_shared, theta_lanes

_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)


_latest = threading.local()  # `error` is the last exception that a callback raised on this thread


class CallbackFailed(Exception):
    """Raised by compiled code when the Python function has raised. It cannot carry that exception itself."""

    @property
    def cause(self) -> BaseException:
        """The exception that the Python function raised. Read it on the thread that ran the function."""
        return _latest.error


class _Hook:
    """The Python function as a C function, which leaves its result in `value` and returns 1 if it raised, or else 0."""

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
    """The estimator's context: the address of the C function, and the array (1,) in which it leaves its result."""

    hook: Context
    value: Floats


def callback_estimator(
    function: Callable[[np.ndarray, int, int], float], theta: np.ndarray, trajectory: Trajectory
) -> Estimator:
    """An `Estimator` that calls `function(θ, particles, key)`, which returns log |V| and fills `trajectory`.

    `theta` (parameter,) has a value for every parameter. Those of the fixed parameters are used as given.
    """
    lanes = theta_lanes(theta)
    hook = _Hook(function, lanes)
    return Estimator(Callback(hook, hook.value), nothing_shared, _estimate, no_trace, trajectory, new_faults(), lanes)


@kernel
def _estimate(callback: Callback, lane: int, particles: int, key: int) -> float:
    if call_c(callback.hook, lane, particles, key):
        raise CallbackFailed
    return callback.value[0]
