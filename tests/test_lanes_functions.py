"""Users' functions on eight values at once give what Python gives, or say which line stops them."""

import inspect
import math
import os
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest

from ismcmc.compiler.decorators import Kernel
from ismcmc.compiler.digests import digest
from ismcmc.compiler.views import Lanes1, Lanes2, lanes_array
from ismcmc.models.functions.compilation import jitted, on_lanes

LIMIT, TABLE = 0.5, np.array([2.0, 3.0, 5.0])


def branches(a, b):
    c = 1
    if a > LIMIT:
        c = a * b
        if b < 0:
            a, b = b, a
    elif not b > -1 or a == 0:
        c += 2.5
    else:
        b **= 2
    return a, b, c


def early_returns(a, b, level):
    if a < -1:
        return 0.0, 1, b
    if level > 5:
        return a, a, TABLE[level]
    steps = 2**level
    for i in range(steps):
        a += TABLE[i % 3] if b > a else -1
    return (a, b, 2.0) if -1 < b <= a < 3 else (b, a, math.log(abs(a) + 1))


def breaks(a, b):
    total, last = 0.0, -1
    for last in range(6):
        if a * last > 2:
            break
        if b > last - 2:
            continue
        for j in range(3):
            if total > 4 + b:
                break
            total += TABLE[j]
    return total, last, (a > 0 and b) or 7


def halvings(a, b):
    count, a = 0, abs(a)
    while a > 0.1:
        if not count:
            before = 1.0
        elif a < b:
            before = before + a
        a, count = a / 2, count + 1
    return a, count, before if count else 0


def clipped(value, low=0.0):
    if value < low:
        return low
    for bound in (2.0, 1.0):
        if value > bound:
            return bound
    return value


def with_helper(a, b):
    is_up = a > b
    if b > 0:
        is_up = not is_up
        a = clipped(a, -0.5) + clipped(b)
    return a, is_up * 2 + (a > 0), 3.0 if is_up else b


def rounding(a, b):
    return int(3 * a) + round(5 * b) + math.floor(a) * math.ceil(b), (9 * a) // 2 + (7 * a) % -1.5, float(max(a, b, 0))


def powers(a, b):
    return abs(a) ** b + 2.0**a + a**3, a ** round(2 * b) if a or b > 0 else 0.0, math.expm1(a / 5) + np.minimum(a, b)


def special(a, b):
    return math.lgamma(a if a % 1 else 30.5), math.erfc(b) + math.sin(a), math.log10(abs(b) + 1) + math.isnan(a)


def whole_powers(a, b):
    k = round(abs(2 * a)) + 1
    return (
        int(2**k) + int(10**k),
        int(math.pow(k, 2)) + int((k * k) ** 0.5) + int(16 ** (k / 4)),
        int(math.log10(1000 * k)),
    )


def lists(a, b):
    rates = [0.1 * a, 0.2 * b]
    rates.append(a * b)
    return sum(rates), rates[1], len(rates)


def one_name_for_two_loops(a, b):
    total = 0
    for i in range(3):
        if a > 0:
            for i in range(4):  # noqa: B007
                total += 1
        total += i
    return total, a, b


def scaled_by(factor):
    def scaled(a, b):
        return (factor * a if a > b else b), a, b

    return scaled


TWO_ON_A_LINE = lambda a: (a if a > 0 else 1, 0, 0), lambda a: (2 if a > 0 else a, 0, 0)


def indexes(a, b):
    c = 1.0
    if a > 0:
        c = TABLE[int(b > 0)]  # slow
    return a, b, c


def fills(a, b):
    values = np.zeros(3)
    if a > b:
        values[0] = 1.0  # slow
    return values[0], a, b


def shrunk(value):
    while value > 1:  # slow
        value /= 2
    return value


def calls_a_while(a, b):
    return shrunk(a), a, b


def bumped(values):
    values += 1.0
    return 0.0


def changes_an_array(a, b):
    values = np.zeros(2)
    if a > 0:
        b = bumped(values)
    return a, b, values[0]


def asks_for_identity(a, b):
    return a, b, 1.0 * ((a > b) is True)


def starts_from_none(a, b):
    best = None
    for value in (a, b):
        if best is None or value > best:
            best = value
    return a, b, best + 0.0


def compares_tuples(a, b):
    return a, b, 1.0 * ((a, 1.0) == (0.0, 1.0))


def factorial(n):
    return 1.0 if n == 0 else n * factorial(n - 1)


def recurses(a, b):
    return a, b, factorial(1.0 * round(abs(a)))


def applied(function):
    reserved = {"a": "x[0@]", "b": "x[1@]", "level": "level"}
    glue, remark = on_lanes(function, {"x": Lanes1, "level": int}, reserved, [])

    def apply(x: Lanes2, level: int, out: Lanes2) -> None:
        for row in range(len(x)):
            glue(x[row], level, x[row], out[row])

    rng, x, out = np.random.default_rng(0), lanes_array(200, 2), lanes_array(200, 3)
    x[:] = np.where(rng.random(x.shape) < 0.2, rng.integers(-2, 3, x.shape), rng.normal(0, 1.5, x.shape))
    x[:50] = x[:50, :, :1]  # all the lanes go the same way
    Kernel(apply, cache=False, from_python=True)(x, 2, out)
    names = inspect.signature(function).parameters
    given = [{"a": a, "b": b, "level": 2} for a, b in np.moveaxis(x, 1, 2).reshape(-1, 2).tolist()]
    expected = [
        function(*(values[name] for name in names)) for values in given if values["a"] or function is not powers
    ]
    found = np.moveaxis(out, 1, 2).reshape(-1, 3)[[bool(values["a"]) or function is not powers for values in given]]
    np.testing.assert_allclose(found, np.array(expected, float), rtol=1e-12, atol=1e-13)
    return remark


@pytest.mark.parametrize(
    "function",
    [
        branches,
        early_returns,
        breaks,
        halvings,
        with_helper,
        rounding,
        powers,
        special,
        whole_powers,
        lists,
        one_name_for_two_loops,
        scaled_by(3),
        *TWO_ON_A_LINE,
    ],
)
def test_eight_at_once_give_what_python_gives(function):
    assert applied(function) == ""


@pytest.mark.parametrize(("function", "culprit"), [(indexes, indexes), (fills, fills), (calls_a_while, shrunk)])
def test_a_function_that_falls_back_is_right_and_names_the_line(function, culprit):
    lines, first = inspect.getsourcelines(culprit)
    line = first + next(index for index, text in enumerate(lines) if "# slow" in text)
    assert applied(function).startswith(f"test_lanes_functions.py, line {line} cannot")


@pytest.mark.parametrize("function", [changes_an_array, asks_for_identity, starts_from_none, compares_tuples, recurses])
def test_what_lanes_would_get_wrong_runs_one_at_a_time(function):
    assert "one at a time" in applied(function)


SOURCE = "def f(a, b):\n    return (a if a > b else 2.0), a, b\n"


def loaded(path):
    names = {"__name__": "own"}
    exec(compile(path.read_text(), str(path), "exec"), names)
    return names["f"]


def test_a_file_that_has_changed_is_not_trusted_and_a_worker_needs_none(tmp_path):
    (path := tmp_path / "model.py").write_text(SOURCE)
    sent, stale = loaded(path), loaded(path)
    assert applied(sent) == ""
    path.write_text(SOURCE.replace("2.0", "33.0"))
    assert "if it were in a file" in applied(stale)
    path.unlink()
    assert applied(cloudpickle.loads(cloudpickle.dumps(sent))) == ""


def test_a_digest_covers_all_that_is_frozen(monkeypatch):
    def now():
        return [digest(jitted(function)) for function in (branches, early_returns, with_helper)]

    before = now()
    assert all(before) and now() == before
    monkeypatch.setitem(globals(), "LIMIT", 0.25)
    monkeypatch.setitem(globals(), "TABLE", TABLE + 1)
    monkeypatch.setattr(clipped, "__defaults__", (0.5,))
    assert not set(now()) & set(before)
    assert digest(jitted(scaled_by(1))) != digest(jitted(scaled_by(1.0))) != digest(jitted(scaled_by(2.0)))
    assert digest(jitted(lambda: os.SEEK_END)) is digest(jitted(scaled_by([1]))) is None


RUN = """
import sys, numba, numpy as np, ismcmc
from numba.core import event
from support import quick
SHIFT = float(sys.argv[1])
def step(x, rng):
    return x + SHIFT if rng.random() < 2 else x
latent = ismcmc.Simulator(lambda: 0.0, step)
model = ismcmc.Model([1.0, 2.0], latent=latent, family="gaussian", parameters={"sd_obs": 1})
with event.install_recorder("numba:compile") as recorder:
    fit = quick(model, 200, 100)
print(fit.estimates["state[2]"]["mean"], sum("own_" in repr(item.data["dispatcher"]) for _, item in recorder.buffer))
"""


def test_own_code_is_compiled_once_and_again_when_a_value_changes(tmp_path):
    (tmp_path / "run.py").write_text(RUN)
    shift = 1 + np.random.default_rng().random()  # new to the cache, whatever ran before
    call = {"env": os.environ | {"PYTHONPATH": os.path.dirname(__file__)}, "text": True}
    outputs = [
        subprocess.check_output([sys.executable, tmp_path / "run.py", str(value)], **call).split()
        for value in (shift, shift, shift / 2)
    ]
    assert [float(mean) for mean, _ in outputs] == pytest.approx([2 * shift, 2 * shift, shift])
    assert [int(count) > 0 for _, count in outputs] == [True, False, True]
