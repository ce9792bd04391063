"""What a kernel can be given, and what compiling one leaves behind."""

import gc
from typing import NamedTuple

import numba
import numpy as np
import pytest

from bqr_models.kernels.compiling import Floats, Scalars, inlined, kernel, named_scalars
from bqr_models.kernels.plumbing.references import by_reference


@by_reference
class Inner(NamedTuple):
    is_on: bool
    values: Floats
    scalars: Scalars


@by_reference
class Outer(NamedTuple):
    nothing: None
    count: int
    inner: Inner
    pair: tuple[float, Inner]
    out: Floats


@inlined
def _tail(inner: Inner) -> Floats:
    return inner.values[1:]


@inlined
def _total(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += value
    return total


@kernel
def _add_tail(inner: Inner, factor: float, out: Floats) -> None:
    is_on, _, scalars = inner
    for i in range(len(out)):
        if is_on:
            out[i] += factor * _tail(inner)[i]
            scalars.calls += 1


@kernel
def _add_tails(outer: Outer) -> float:
    _add_tail(outer.inner, float(outer.count), outer[-1])
    _add_tail(outer.pair[1], outer.pair[0], outer.out)
    return _total(outer.out)


@kernel
def _add_tail_of_own_tuple(values: Floats, scalars: Scalars, out: Floats) -> None:
    _add_tail(Inner(True, values, scalars), 1.0, out)


@pytest.mark.parametrize(
    ("is_on", "factor", "expected", "calls"),
    [(True, 0.5, [16.0, 24.0], 2), (False, 0.25, [5.0, 7.5], 0)],
)
def test_a_tuple_passed_by_reference_reads_as_a_tuple(is_on, factor, expected, calls):
    first = Inner(is_on, np.array([1.0, 2.0, 3.0]), named_scalars(calls=0))
    second = Inner(True, np.array([10.0, 20.0, 30.0]), named_scalars(calls=0))
    outer = Outer(None, 3, first, (factor, second), np.zeros(2))
    assert _add_tails(outer) == sum(expected)
    assert outer.out.tolist() == expected
    assert (first.scalars.calls, second.scalars.calls) == (calls, 2)


def test_a_kernel_can_build_a_tuple_that_python_passes_by_reference():
    out = np.zeros(2)
    _add_tail_of_own_tuple(np.array([1.0, 2.0, 3.0]), named_scalars(calls=0), out)
    assert out.tolist() == [2.0, 3.0]


def test_a_tuple_passed_by_reference_is_compiled_for_the_types_of_its_members():
    out = np.zeros(2)
    for values in (np.arange(3.0), np.arange(3, dtype=np.float32), np.arange(6.0)[::2]):
        _add_tail(Inner(True, values, named_scalars(calls=0)), 1.0, out)
    assert out.tolist() == [4.0, 8.0]


def test_a_loop_stays_a_call_though_an_inlined_function_was_first_to_call_it():
    """Or else a kernel's rounding, and so its draws, would depend on what was compiled before."""

    @kernel
    def summing(values: Floats) -> float:
        total = 0.0
        for value in values:
            total += value
        return total

    @inlined
    def doubling(values: Floats) -> float:
        return 2.0 * summing(values)

    caller = numba.njit(lambda values: doubling(values))
    assert caller(np.ones(3)) == 6.0
    calls = [x for x in caller.inspect_llvm(caller.signatures[0]).splitlines() if " call " in x]
    assert any("summing" in line for line in calls)
    assert not any("doubling" in line for line in calls)


@pytest.mark.parametrize("is_collecting", [True, False])
def test_a_failed_compilation_leaves_the_garbage_collector_as_it_was(is_collecting):
    (gc.enable if is_collecting else gc.disable)()
    try:
        with pytest.raises(numba.TypingError):
            _total("not an array")
        assert gc.isenabled() == is_collecting
    finally:
        gc.enable()
