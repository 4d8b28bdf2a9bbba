"""The derivatives of elementwise functions, as one table.

A row holds one function per input. Each takes the inputs and the result, as arrays, and gives
something that broadcasts against the result. Rows use only operators, comparisons and ufuncs that
have a row themselves, so applying the table to itself gives the higher derivatives.

At a kink (``abs`` at 0, a tie in ``maximum``) the slope is that of one side, so no error vanishes.
"""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

Row = tuple[Callable[..., Any] | None, ...]

#: Ufuncs that look only at values and give a plain result.
FLAT = frozenset(
    {np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal}
    | {np.isnan, np.isinf, np.isfinite, np.signbit}
    | {np.logical_and, np.logical_or, np.logical_xor, np.logical_not}
)

#: Ufuncs that take complex input, where the change is not ``partial * dx``. It is the real part of
#: that for ``absolute`` and its conjugate for ``conjugate``; ``sign`` is ``x / abs(x)``.
NOT_HOLOMORPHIC = frozenset({np.absolute, np.conjugate, np.sign})

_LN2, _LN10 = math.log(2), math.log(10)
_ERF_SLOPE = 2 / math.sqrt(math.pi)
_SQRT_2PI = math.sqrt(2 * math.pi)
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


def partials(ufunc: Any) -> Row | None:
    """One partial derivative per input of `ufunc`, or None if it has no rule.

    An input that cannot be differentiated, such as the order of a Bessel function, has None.
    """
    row = _NUMPY.get(ufunc)
    if row is None and "scipy.special" in sys.modules:
        return _special().get(ufunc)
    return row


def _constant(slope: float) -> Callable[..., float]:
    return lambda *_: slope


def _tanh(x: Any, f: Any) -> Any:
    """1/cosh², without the cancellation of 1 − f² or the overflow of cosh."""
    small = np.exp((4.0 * (x < 0) - 2.0) * x)
    return 4 * small / np.square(1 + small)


def _power_base(x: Any, y: Any, f: Any) -> Any:
    """y·x^(y−1), where x⁰ is flat also at x = 0."""
    return y * np.power(x, y - 1.0 + ((x == 0) & (y == 0)))


def _power_exponent(x: Any, y: Any, f: Any) -> Any:
    """f·log x, where 0^y is flat. A complex exponent makes the logarithm complex."""
    return f * np.log(x + (x == 0) + 0.0 * y)


def _trigamma(x: Any, f: Any) -> Any:
    """ψ′ by reflection, recurrence and the asymptotic series; SciPy has no ufunc for it."""
    left = 1.0 * (x < 0.5)
    z = left + (1 - 2 * left) * x
    u = 1 / (z + 12)
    series: Any = 0.0
    for number in reversed(_BERNOULLI):
        series = (series + number) * np.square(u)
    right = sum(1 / np.square(z + k) for k in range(12)) + u * (1 + u / 2 + series)
    return (1 - 2 * left) * right + left * np.square(
        np.pi / np.sin(np.pi * (left * (x - 0.5) + 0.5))
    )


_ZERO, _ONE = _constant(0.0), _constant(1.0)
_SELECTED: Row = (lambda a, b, f: 1.0 * (a == f), lambda a, b, f: 1.0 * (a != f))

_NUMPY: dict[Any, Row] = {
    np.add: (_ONE, _ONE),
    np.subtract: (_ONE, _constant(-1.0)),
    np.multiply: (lambda a, b, f: b, lambda a, b, f: a),
    np.divide: (lambda a, b, f: 1 / b, lambda a, b, f: -f / b),
    np.negative: (_constant(-1.0),),
    np.reciprocal: (lambda x, f: -np.square(f),),
    np.square: (lambda x, f: 2 * x,),
    np.sqrt: (lambda x, f: 0.5 / f,),
    np.cbrt: (lambda x, f: 1 / (3 * np.square(f)),),
    np.hypot: (lambda a, b, f: a / f, lambda a, b, f: b / f),
    np.exp: (lambda x, f: f,),
    np.exp2: (lambda x, f: _LN2 * f,),
    np.expm1: (lambda x, f: np.exp(x),),
    np.log: (lambda x, f: 1 / x,),
    np.log2: (lambda x, f: 1 / (_LN2 * x),),
    np.log10: (lambda x, f: 1 / (_LN10 * x),),
    np.log1p: (lambda x, f: 1 / (1 + x),),
    np.logaddexp: (lambda a, b, f: np.exp(a - f), lambda a, b, f: np.exp(b - f)),
    np.logaddexp2: (lambda a, b, f: np.exp2(a - f), lambda a, b, f: np.exp2(b - f)),
    np.sin: (lambda x, f: np.cos(x),),
    np.cos: (lambda x, f: -np.sin(x),),
    np.tan: (lambda x, f: 1 + np.square(f),),
    np.arcsin: (lambda x, f: 1 / (np.sqrt(1 - x) * np.sqrt(1 + x)),),
    np.arccos: (lambda x, f: -1 / (np.sqrt(1 - x) * np.sqrt(1 + x)),),
    np.arctan: (lambda x, f: 1 / (1 + np.square(x)),),
    np.arctan2: (
        lambda a, b, f: b / np.hypot(a, b) / np.hypot(a, b),
        lambda a, b, f: -a / np.hypot(a, b) / np.hypot(a, b),
    ),
    np.sinh: (lambda x, f: np.cosh(x),),
    np.cosh: (lambda x, f: np.sinh(x),),
    np.tanh: (_tanh,),
    np.arcsinh: (lambda x, f: 1 / np.cosh(f),),
    np.arccosh: (lambda x, f: 1 / np.sinh(f),),
    np.arctanh: (lambda x, f: 1 / ((1 - x) * (1 + x)),),
    np.remainder: (_ONE, lambda a, b, f: -np.floor_divide(a, b)),
    np.fmod: (_ONE, lambda a, b, f: np.rint((f - a) / b)),
    np.copysign: (lambda a, b, f: 1.0 - 2.0 * (np.signbit(a) != np.signbit(b)), _ZERO),
    np.heaviside: (_ZERO, lambda a, b, f: 1.0 * (a == 0)),
    np.ldexp: (lambda x, n, f: np.ldexp(1.0, n), None),
    np.nextafter: (_ONE, _ZERO),
    np.floor_divide: (_ZERO, _ZERO),
    **dict.fromkeys((np.positive, np.conjugate), (_ONE,)),
    **dict.fromkeys((np.power, np.float_power), (_power_base, _power_exponent)),
    **dict.fromkeys((np.absolute, np.fabs), (lambda x, f: np.conjugate(np.sign(x)) + (x == 0),)),
    **dict.fromkeys((np.maximum, np.minimum, np.fmax, np.fmin), _SELECTED),
    **dict.fromkeys((np.deg2rad, np.radians), (_constant(math.pi / 180),)),
    **dict.fromkeys((np.rad2deg, np.degrees), (_constant(180 / math.pi),)),
    **dict.fromkeys((np.floor, np.ceil, np.trunc, np.rint, np.sign, np.spacing), (_ZERO,)),
}


@functools.cache
def _special() -> dict[Any, Row]:
    """The rows for scipy.special, which is slow to import."""
    from scipy import special as sp

    def bessel(family: Any, below: float, above: float) -> Row:
        return None, lambda v, x, f: (below * family(v - 1.0, x) + above * family(v + 1.0, x)) / 2

    def gamma_density(a: Any, x: Any, f: Any) -> Any:
        return np.exp(sp.xlogy(a - 1.0, x) - x - sp.gammaln(a))

    return {
        sp.erf: (lambda x, f: _ERF_SLOPE * np.exp(-np.square(x)),),
        sp.erfc: (lambda x, f: -_ERF_SLOPE * np.exp(-np.square(x)),),
        sp.erfi: (lambda x, f: _ERF_SLOPE * np.exp(np.square(x)),),
        sp.erfcx: (lambda x, f: 2 * x * f - _ERF_SLOPE,),
        sp.erfinv: (lambda x, f: np.exp(np.square(f)) / _ERF_SLOPE,),
        sp.erfcinv: (lambda x, f: -np.exp(np.square(f)) / _ERF_SLOPE,),
        sp.dawsn: (lambda x, f: 1 - 2 * x * f,),
        sp.ndtr: (lambda x, f: np.exp(-np.square(x) / 2) / _SQRT_2PI,),
        sp.log_ndtr: (lambda x, f: np.exp(-np.square(x) / 2 - f) / _SQRT_2PI,),
        sp.ndtri: (lambda x, f: _SQRT_2PI * np.exp(np.square(f) / 2),),
        sp.expit: (lambda x, f: f * sp.expit(-x),),
        sp.log_expit: (lambda x, f: sp.expit(-x),),
        sp.logit: (lambda x, f: 1 / (x * (1 - x)),),
        sp.xlogy: (lambda a, b, f: np.log(b), lambda a, b, f: a / (b + ((a == 0) & (b == 0)))),
        sp.gamma: (lambda x, f: f * sp.digamma(x),),
        sp.gammaln: (lambda x, f: sp.digamma(x),),
        sp.loggamma: (lambda x, f: sp.digamma(x),),
        sp.digamma: (_trigamma,),
        sp.gammainc: (None, gamma_density),
        sp.gammaincc: (None, lambda a, x, f: -gamma_density(a, x, f)),
        sp.beta: (
            lambda a, b, f: f * (sp.digamma(a) - sp.digamma(a + b)),
            lambda a, b, f: f * (sp.digamma(b) - sp.digamma(a + b)),
        ),
        sp.betaln: (
            lambda a, b, f: sp.digamma(a) - sp.digamma(a + b),
            lambda a, b, f: sp.digamma(b) - sp.digamma(a + b),
        ),
        sp.exp1: (lambda x, f: -np.exp(-x) / x,),
        sp.expi: (lambda x, f: np.exp(x) / x,),
        sp.j0: (lambda x, f: -sp.j1(x),),
        sp.y0: (lambda x, f: -sp.y1(x),),
        sp.i0: (lambda x, f: sp.i1(x),),
        sp.k0: (lambda x, f: -sp.k1(x),),
        sp.j1: (lambda x, f: (sp.j0(x) - sp.jv(2, x)) / 2,),
        sp.y1: (lambda x, f: sp.y0(x) - f / x,),
        sp.i1: (lambda x, f: (sp.i0(x) + sp.iv(2, x)) / 2,),
        sp.k1: (lambda x, f: -sp.k0(x) - f / x,),
        sp.jv: bessel(sp.jv, 1, -1),
        sp.iv: bessel(sp.iv, 1, 1),
        **dict.fromkeys((sp.yv, sp.yn), bessel(sp.yv, 1, -1)),
        **dict.fromkeys((sp.kv, sp.kn), bessel(sp.kv, -1, -1)),
        sp.i0e: (lambda x, f: sp.i1e(x) - np.sign(x) * f,),
        sp.i1e: (lambda x, f: sp.i0e(x) - (f + (x == 0) / 2) / (x + (x == 0)) - np.sign(x) * f,),
        sp.k0e: (lambda x, f: f - sp.k1e(x),),
        sp.k1e: (lambda x, f: f - sp.k0e(x) - f / x,),
        sp.kve: (None, lambda v, x, f: f - (sp.kve(v - 1.0, x) + sp.kve(v + 1.0, x)) / 2),
        sp.ellipk: (lambda m, f: (sp.ellipe(m) / (1 - m) - f) / (2 * m),),
        sp.ellipe: (lambda m, f: (f - sp.ellipk(m)) / (2 * m),),
        sp.rgamma: (lambda x, f: -f * sp.digamma(x),),
        sp.spence: (lambda x, f: np.log(x) / (1 - x),),
        sp.entr: (lambda x, f: -1 - np.log(x),),
        sp.xlog1py: (lambda a, b, f: np.log1p(b), lambda a, b, f: a / (1 + b)),
        sp.cbrt: _NUMPY[np.cbrt],
        sp.exp2: _NUMPY[np.exp2],
        sp.expm1: _NUMPY[np.expm1],
        sp.log1p: _NUMPY[np.log1p],
        sp.exp10: (lambda x, f: _LN10 * f,),
    }
