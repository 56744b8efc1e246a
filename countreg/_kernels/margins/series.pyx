"""The sum of many slowly changing terms, as their integral plus Gregory's corrections at its ends."""

from libc.math cimport INFINITY, exp, fabs, fmin

from countreg._kernels.jet cimport Jet, subtract

from fractions import Fraction
from math import comb

from numpy.polynomial.legendre import leggauss


cdef enum:
    HEAD = 128  # the terms below this are too near the poles of the gamma function to integrate
    NODES = 16
    END_TERMS = 10
    MAX_PANELS = 600

cdef double[NODES] NODE, NODE_WEIGHT
cdef double[END_TERMS] END_WEIGHT


def _gregory_weights():
    """The weights w with sum(f(k) for k >= 0) = integral of f + sum(w[j] f(j))."""
    series = [Fraction(1)]  # of x / log(1 + x)
    for n in range(1, END_TERMS + 1):
        series.append(sum([series[n - k] * Fraction(1 if k % 2 else -1, k + 1) for k in range(1, n + 1)]))
    return [
        float(sum([series[k + 1] * comb(k, j) * (-1 if (k - j) % 2 else 1) for k in range(j, END_TERMS)]))
        for j in range(END_TERMS)
    ]


NODE = leggauss(NODES)[0].tolist()
NODE_WEIGHT = leggauss(NODES)[1].tolist()
END_WEIGHT = _gregory_weights()


cdef void add_point(const Series* series, const Jet* unit, double x, double weight, Jet* total) noexcept nogil:
    cdef Jet term = subtract(series.log_term(series.context, x), unit[0])
    if term.v > -INFINITY:
        accumulate(total, weight * exp(term.v), &term)


cdef Jet add_smooth_rest(const Series* series, double start, double x, int direction, Jet total) noexcept nogil:
    cdef Jet unit = series.log_term(series.context, start)
    cdef double middle, end, here = series.log_term(series.context, x).v
    cdef double width = 16 * SLOW_DECAY
    cdef int j
    if unit.v < -1e14:  # the terms differ by rounding only, and no sum of them would change so large a log
        return total
    for j in range(END_TERMS):
        add_point(series, &unit, x + direction * j, END_WEIGHT[j], &total)
    for _ in range(MAX_PANELS):
        # A panel keeps its distance from zero, and spans at most e^16 or four standard deviations.
        width = fmin(width, 2 * x if direction > 0 else fmin(x * 2 / 3, x - HEAD))
        middle = series.log_term(series.context, x + direction * width / 2).v
        end = series.log_term(series.context, x + direction * width).v
        if not (fabs(end - here) <= 16 and fabs(end - 2 * middle + here) <= 4):
            width *= 0.6
            continue
        for j in range(NODES):
            add_point(series, &unit, x + direction * width * (1 + NODE[j]) / 2, width * NODE_WEIGHT[j] / 2, &total)
        x += direction * width
        if end < here and exp(end - unit.v) * width < 1e-17 * total.v:
            break
        if x <= HEAD:
            for j in range(HEAD + END_TERMS):
                add_point(series, &unit, j, 1 if j < HEAD else END_WEIGHT[j - HEAD], &total)
            break
        width *= 8 if fabs(end - here) < 0.25 else 3 if fabs(end - here) < 4 else 1
        here = end
    return total
