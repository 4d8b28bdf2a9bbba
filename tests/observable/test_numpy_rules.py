"""Each rule against NumPy itself and its finite differences."""

import numpy as np
import pytest
from observable.twins import check, uncertain
from scipy import special

import xcorrfit as xf
from xcorrfit._observable.advice import ADVICE
from xcorrfit._observable.array import Observable
from xcorrfit._observable.partials import partials

RNG = np.random.default_rng(1)
A, B = RNG.uniform(0.2, 0.9, (2, 3, 4))
Z, W = A + 1j * RNG.normal(size=A.shape), B + 1j * RNG.normal(size=A.shape)
HOLES = np.where([[0, 1, 0, 0], [0, 1, 0, 1], [0, 1, 0, 0]], np.nan, A)
UFUNCS = {f: None for m in (np, special) for f in vars(m).values() if isinstance(f, np.ufunc)}

# Expressions in `a` and `b`, both of shape (3, 4), which are tried with real and complex values.
ANY = """
a.T; a.mT; a.reshape(2, 6); a.reshape((2, 6), order="F"); a.ravel(); a.flatten("F")
a.swapaxes(0, 1)
a[1]; a[::-1, None, 1:]; a[[2, 0, 2], [1, 1, 3]]; a[A > 0.5]; a[1, 2]; a[:0]; list(a); a.copy()
np.moveaxis(a[None], 0, -1).squeeze(); np.broadcast_to(a, (2, 3, 4)); np.atleast_3d(a); np.copy(a)
np.flip(a); np.rot90(a); np.roll(a, (1, 2), (0, 1)); np.fft.fftshift(a); a.repeat([1, 0, 2], 0)
np.tile(a, 2); a.take([5, 0]); np.take_along_axis(a, A.argsort(), 1); np.delete(a, 1, 1)
np.split(a, 2, 1); np.unstack(a); np.tril(a); np.triu(a, 1); np.diag(a[0]); np.diag(a)
a.diagonal(1)
np.concatenate([a, B, b], 1); np.concatenate([a, b], None); np.stack([a, A], axis=-1, dtype=complex)
np.hstack([a, b]); np.vstack([a, b[0]]); np.column_stack([a[0], b[0]]); np.append(a, b)
np.insert(a, 1, b[0], 0); np.broadcast_arrays(a[:, :1], b[0]); np.where(A > B, a, b[0])
np.where(a.real > 0.5, 1, b); np.lib.stride_tricks.sliding_window_view(a, 2, 1)
np.pad(a, 1); np.pad(a, ((1, 0), (0, 2)), constant_values=b[0, 0]); np.pad(a, 2, "edge")
np.pad(a, 5, "wrap"); np.pad(a, 2, "reflect"); np.pad(a, 2, "symmetric", reflect_type="odd")
np.pad(a, (1, 2), "mean", stat_length=((1, 2), (3, 2))); np.pad(a, 2, "linear_ramp", end_values=3)
np.full_like(a, b[0, 0]); np.zeros_like(a, shape=2); np.ones_like(a, int)
a.sum(); a.sum(0); np.sum(a, (0, 1), keepdims=True); a[:0].sum(0); a[0, 0].sum(); a.sum(())
a.mean(1); a.prod(); a.prod(0, keepdims=True); a[:0].prod(0); (a * (A > 0.4)).prod(1)
a.cumsum(); a.cumsum(-1); a.cumprod(1); a.cumprod(); a.var(); a.std(0, ddof=1); a[:1].std(0)
np.average(a); np.average(a, 1, b[0]); np.average(A, 0, b, returned=True); a.trace(1)
np.add.reduce(a); np.multiply.accumulate(a, axis=1); np.subtract.outer(a[0], b)
np.diff(a); np.diff(a, 2, 0); np.diff(a, prepend=1, append=b[:, :1]); np.trapezoid(a, b)
np.trapezoid(a, [0, 1, 3], axis=0); np.trapezoid(A, dx=b[0, 0]); np.gradient(a)
np.gradient(a[:2], 2)
np.gradient(a.ravel(), np.arange(12) ** 2, edge_order=2); np.gradient(a, [0, 1, 3], axis=0)
np.fft.fft(a); np.fft.ifft(a, 5, 0, "ortho"); np.fft.fft2(a); np.fft.ifftn(a); np.fft.rfft(a.real)
np.convolve(a[0], b[:, 0]); np.convolve(b[0, :2], a.ravel(), "same")
np.convolve(a[0], B[:, 0], "valid")
a @ b.T; A @ b[0]; a[0] @ b.T; a[0] @ b[0]; np.stack([a, b]) @ b.T; a.dot(b.T); np.dot(a, 2)
np.dot(a, np.stack([b.T, a.T])); np.inner(a, b); np.outer(a, B); np.vdot(a, b)
np.vecdot(a, b, axis=0)
np.tensordot(a, b); np.tensordot(a, b, 0); np.tensordot(a, b.T, ([0, 1], [1, 0])); np.kron(a, b[0])
np.cross(a, b, axis=0); np.linalg.multi_dot([a, b.T, a]); np.einsum("ij,kj", a, b)
np.einsum("ji", a)
np.einsum("ii->i", a[:, :3]); np.einsum("ii", a[:, :3]); np.einsum("ij,ik,il->j", a, b, a)
np.einsum("...j,...j->...", a[:1], b); np.einsum("ij,ij->i", a[:, :1], b); np.einsum("i...->...", a)
np.einsum(a, [0, 1], b, [2, 1], [2, 0]); np.einsum(a, [..., 1], B, [..., 1])
np.einsum(",i", a[0, 0], B[0])
np.polyval(a[0], b); np.polyval([1, 2, 3], b); np.sinc(a - 0.5); np.sign(a - 0.5); abs(a - 0.5)
a.real; a.imag; a.conj(); np.angle(a - 0.5 + 0.1j, deg=True); a.astype(complex); a * 1j + b.real
a**2; 2**a; a**b; a * np.float32(2); True * a; a + [1, 2, 3, 4]; np.exp(a) / np.sqrt(b); a - a
np.linalg.norm(a); np.linalg.norm(a, axis=1); np.linalg.norm(a[0], 3); np.linalg.norm(a[0], np.inf)
"""
REAL = """
a.max(); a.min(0); np.amax(a, 1, keepdims=True); np.ptp(a, 1); np.maximum.reduce(a); a[0, 0].max()
np.median(a); np.median(a, 0); np.quantile(a, [0, 0.3, 1], 1, keepdims=True); np.percentile(a, 40)
np.quantile(a, 0.4, method="nearest"); np.quantile(a, [[0.2], [0.7]], 1, method="hazen")
np.sort(a); np.sort(a, None); a.argsort(); a.argmax(1); a > b; np.isclose(a, b); np.where(a)
a.clip(0.4, 0.7); np.clip(a, b, None); np.clip(A, min=b); np.ldexp(a, 3); np.ldexp(a, np.arange(4))
np.interp(a, [0.3, 0.5, 0.6, 0.8], b[0]); np.interp(B, np.sort(a[0]), b[1], left=a[1, 1], right=2)
np.interp([0, 1, 3], range(4), a[0]); np.unwrap(20 * a); np.sinc(a - A)
"""
WITH_NAN = """
np.nansum(a, 0); np.nanmean(a, 0); np.nanprod(a, 1); np.nancumsum(a, 1); np.nancumprod(a, 1)
np.nanvar(a, 1); np.nanstd(a, 0, ddof=1); np.nanmin(a, 0); np.nanmax(a, 1); np.nanmedian(a, 1)
np.nanquantile(a, [0.2, 0.9], 0); np.nanpercentile(a, 30); np.nanargmax(a, 1)
np.nan_to_num(a, nan=2)
a.sum(0); a.max(0); a.min(0); np.median(a, 0); a.std(0); a.cumsum(1); np.gradient(a, axis=1)
np.sort(a)
np.fmax(a * b, b); np.fmin(b, a * b); np.maximum(a, b); np.interp([0, 2, 2.5], range(4), a[0])
"""


def cases(text):
    return [case.strip() for line in text.split("\n") for case in line.split(";") if case]


def function(case):
    return eval(f"lambda a, b: {case}")


@pytest.mark.parametrize("case", cases(ANY) + cases(REAL))
def test_real(case):
    check(function(case), A, B)


@pytest.mark.parametrize("case", cases(ANY))
def test_complex(case):
    check(function(case), Z, W)


@pytest.mark.filterwarnings("ignore:(All-NaN|Mean of empty|Degrees of freedom):RuntimeWarning")
@pytest.mark.parametrize("case", cases(WITH_NAN))
def test_missing_values(case):
    check(function(case), HOLES, B)


@pytest.mark.parametrize(
    "ufunc", [f for f in UFUNCS if partials(f) and f not in ADVICE], ids=lambda f: f.__name__
)
def test_ufunc(ufunc):
    def apply(*given):
        inputs = zip(given, partials(ufunc), strict=False)
        return ufunc(*(x if derivative else 2 for x, derivative in inputs))

    check(apply, A + (ufunc is np.arccosh), B[0])


@pytest.mark.parametrize(
    ("case", "cure"),
    [
        *((f"np.{name}(a)", "mc.value") for name in ("round", "floor", "rint", "modf", "unique")),
        *((case, "mc.value") for case in ("a // 2", "round(a[0, 0])", "a.astype(int)")),
        *((case, "mc.value") for case in ("float(a[0, 0])", "np.asarray(a)", "a.tolist()")),
        ("np.array([a, b])", "np.stack"),
        ("np.add(A, a, out=A.copy())", "y = y \\+ x"),
        ("np.sum(a, 0, out=np.zeros(4))", "Assign"),
        ("np.sum(a, where=A > 0.5)", "'where'"),
        ("np.add(a, b, where=A > 0.5)", "where"),
        ("np.add.at(a, 0, 1)", "other operations"),
        ("np.tile(A, a)", "first argument"),
        ("np.gradient(a[0], b[0])", "diff"),
        ("np.pad(a, 1, 'median')", "concat"),
        ("np.cov(a)", "mc.cov"),
        ("np.linalg.eig(a[:, :3])", "eigh"),
        ("np.polyfit(A[0], a[0], 1)", "mc.fit"),
        ("special.jv(a, 1.0)", "order"),
        ("special.struve(0, a)", "mc.draw"),
        ("(a * 1j).max()", "real"),
        ("(a * 1j).astype(float)", "cannot become"),
        ("a + 'text'", "numbers"),
    ],
)
def test_refusals_name_a_cure(case, cure):
    with pytest.raises(TypeError, match=cure):
        function(case)(uncertain(A, "g"), uncertain(B, "h"))


@pytest.mark.parametrize("case", ["a @ b[:1]", "a @ 2", "np.dot(a[:, :1], b.T)", "np.cross(a, b)"])
def test_shapes_that_do_not_match(case):
    with pytest.raises(ValueError):
        function(case)(uncertain(A, "g"), B)


def test_assignment_changes_no_copy():
    def assign(a, b):
        before, part, c = a.copy(), a.real, a.copy()
        c[0] = b[1]
        c[1:, ::2] *= b[0, 0]
        c[c.real > 0.7] = 5
        out = np.zeros_like(a)
        np.multiply(a, c, out=out)
        return before, part, c, out

    check(assign, A, B)
    check(assign, Z, W)


def test_an_array_without_sources_is_as_good_as_plain():
    ones = np.ones_like(uncertain(A, "g"))
    assert isinstance(ones, Observable)
    assert np.asarray(ones).tolist() == np.ones((3, 4)).tolist()


def test_later_changes_to_a_plain_operand_do_not_leak_in():
    plain = A.copy()
    exact = Observable.exact(plain)
    plain[:] = 0
    np.testing.assert_array_equal(exact.value, A)


def test_masked_numbers_are_missing():
    product = uncertain(A[0], "g") * np.ma.masked_array(B[0], [0, 1, 0, 0])
    assert np.isnan(product).tolist() == [False, True, False, False]


def test_scipy_sorting_a_jacobian_in_place_harms_no_other():
    x = xf.gaussian([1.0, 2.0, 3.0], [0.1, 0.2, 0.3]).data
    mixed = np.array([[1.0, 2, 3], [4, 5, 7]]) @ x[::-1]
    twice = 2 * mixed
    mixed.jacobian.sort_indices()
    np.testing.assert_allclose(twice.jacobian.toarray(), 2 * mixed.jacobian.toarray())
