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


@kernel
def _estimate(callback: Callback, lane: int, particles: int, key: int) -> float:
    if call_c(callback.hook, lane, particles, key):
        raise CallbackFailed
    return callback.value[0]
