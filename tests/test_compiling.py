"""Compiled code: its cache on disk, and the processes that share a first run."""

import inspect
import os
import stat
import subprocess
import sys

import numpy as np
import pytest
from processes import PATIENCE

from ismcmc.compiler import decorators, passes
from ismcmc.compiler.structs import Struct
from ismcmc.compiler.views import Floats, Lanes1, address_of, lanes_array
from ismcmc.kernels.gaussian.systems import Sparse, sparse

TINY_KERNEL = """
import logging
from ismcmc.compiler.decorators import entry

logging.basicConfig()

@entry
def twice(x: float) -> float:
    return 2 * x

print(twice(21.0))
"""


@pytest.mark.parametrize("usable", [True, False], ids=["own folder", "unwritable folder"])
def test_a_machine_compiles_once(tmp_path, usable):
    script = tmp_path / "tiny.py"
    script.write_text(TINY_KERNEL)
    folder = tmp_path / "cache" if usable else script / "cache"  # not even root can write below a file
    env = os.environ | {"ISMCMC_CACHE_DIR": str(folder), "TMPDIR": str(tmp_path)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    rivals = [subprocess.Popen([sys.executable, script], env=env, **pipes) for _ in range(3)]
    outputs = [rival.communicate(timeout=PATIENCE) for rival in rivals]
    assert [out for out, _ in outputs] == ["42.0\n"] * 3, outputs
    assert sum("Compiling" in err for _, err in outputs) == 1


def test_compiled_code_that_others_can_write_is_not_loaded(tmp_path):
    script, folder = tmp_path / "tiny.py", tmp_path / "cache"
    script.write_text(TINY_KERNEL)
    env = os.environ | {"ISMCMC_CACHE_DIR": str(folder), "TMPDIR": str(tmp_path)}

    def messages():
        return subprocess.run([sys.executable, script], env=env, capture_output=True, text=True, check=True).stderr

    assert "Compiling" in messages()
    (kept,) = folder.glob("*twice-*")
    assert stat.S_IMODE(kept.stat().st_mode) == 0o600
    kept.chmod(0o664)
    assert "Compiling" in messages() and stat.S_IMODE(kept.stat().st_mode) == 0o600
    folder.chmod(0o777)
    assert "Others can write" in (said := messages()) and "Compiling" in said


SHARED_WORK = """
import sys, threading
import numpy as np
from ismcmc.compiler import compile_workers
from ismcmc.compiler import decorators
from ismcmc.kernels.particles import resampling

decorators.defer_entries(resampling)
compile_workers.compile_ahead(int(sys.argv[1]))
for thread in set(threading.enumerate()) - {threading.current_thread()}:
    thread.join()
print(sum(kernel.is_lacking for kernel in decorators.deferred_kernels()))
ancestors = np.zeros(4, np.int64)
resampling.systematic(np.array([0.0, 3, 1, 0]), 4.0, np.ones(1, np.uint64), np.zeros(16), ancestors)
print(*ancestors, len(decorators.deferred_kernels()))
"""


@pytest.mark.parametrize(("cores", "left"), [(1, 4), (2, 0)])
def test_compile_workers_compile_what_is_deferred_and_one_core_needs_none(tmp_path, cores, left):
    (tmp_path / "numba.py").write_text("raise SystemExit")  # the working folder is not on a compile worker's path
    env = os.environ | {"ISMCMC_CACHE_DIR": str(tmp_path / "cache")}
    command = [sys.executable, "-P", "-c", SHARED_WORK, str(cores)]
    done = subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE)
    assert done.stdout.split() == [str(left), "1", "1", "1", "2", "0"], done.stderr


def test_the_address_of_an_array_is_numpys():
    whole = np.arange(24.0).reshape(2, 3, 4)
    for array in (whole, whole[1], whole[1, 2, 1:], whole[:0], lanes_array(3), np.frombuffer(bytes(16))):
        assert address_of(array) == array.ctypes.data
    assert address_of(lanes_array(5)) % 64 == 0


def test_records_share_a_fixed_type_only_where_all_that_is_fixed_agrees():
    def fixed(pattern, times=1, value=1.0):
        return sparse(np.full((times, 2, 2), value), np.array(pattern, bool)).fixed_type()

    usual = fixed([[1, 0], [1, 1]])
    assert fixed([[1, 0], [1, 1]], value=2.0) is usual and usual.name.startswith(Sparse.__name__)
    others = fixed([[0, 1], [1, 1]]), fixed([[1, 1], [0, 1]]), fixed([[1, 0], [1, 1]], times=3)
    assert len({usual.name, *(kind.name for kind in others)}) == 4


class Pair(Struct):
    numbers: Floats
    lanes: Lanes1


@pytest.mark.parametrize("numbers", [np.zeros(3, np.float32), np.zeros(6)[::2], np.zeros((3, 1)), np.zeros(())])
def test_a_record_refuses_an_array_that_a_kernel_would_misread(numbers):
    with pytest.raises(TypeError, match="is no view"):
        Pair(numbers, lanes_array(2))
    with pytest.raises(TypeError, match="is no view"):
        Pair(np.zeros(3), np.zeros((2, 4)))


def _scaled(values: Floats) -> float:
    total = 0.0
    for value in np.arange(len(values)) * 2.0:
        total += value
    if values[0] < 0:
        raise ValueError("negative")
    return total


def test_a_kernel_may_allocate_and_raise():
    scaled = decorators.Kernel(_scaled, cache=False, from_python=True)
    assert scaled(np.ones(4)) == 12
    with pytest.raises(ValueError, match="negative"):
        scaled(-np.ones(4))


ON_AN_UNTESTED_NUMBA = """
import sys
import numpy as np
from ismcmc.compiler import pipelines

if sys.argv[1] == "untested":
    pipelines.TESTED_RELEASES.clear()
from ismcmc.kernels.particles import resampling

ancestors = np.zeros(6, np.int64)
resampling.systematic(np.array([0.0, 3, 1, 0, 0.5, 1.5]), 6.0, np.ones(1, np.uint64), np.zeros(16), ancestors)
print("ismcmc.compiler.passes" in sys.modules, *ancestors)
"""


def test_an_untested_numba_compiles_with_its_own_pipeline(tmp_path):
    def words(release):
        env = os.environ | {"ISMCMC_CACHE_DIR": str(tmp_path / release)}
        command = [sys.executable, "-c", ON_AN_UNTESTED_NUMBA, release]
        return subprocess.run(command, env=env, stdout=subprocess.PIPE, text=True, check=True).stdout.split()

    overrides, *ancestors = words("untested")
    assert overrides == "False" and ancestors[:4] == ["1", "1", "1", "2"]
    assert words("tested") == ["True", *ancestors]


def test_every_override_has_a_method_of_numbas_to_override():
    for ours in (passes._UnoptimisedLibrary, passes._UncountedLower, passes.ShortCompiler):
        for name, method in vars(ours).items():
            if inspect.isfunction(method) and name != "_apply":
                theirs = getattr(ours.__base__, name)
                assert len(inspect.signature(method).parameters) == len(inspect.signature(theirs).parameters), name
