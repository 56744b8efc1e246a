"""One side of a series with its derivatives, at bounded cost.

Terms are added one by one, by their ratios. Where they change too slowly for that, the sum is the integral of the
terms plus Gregory's corrections at its ends.
"""

from libc.math cimport INFINITY, exp, fabs, fmin

from countreg._kernels.jet cimport Jet, constant, subtract

from fractions import Fraction
from math import comb

from numpy.polynomial.legendre import leggauss


cdef enum:
    BLOCK = 384  # terms added between two looks at whether to integrate
    MAX_BLOCKS = 16
    HEAD = 128  # the terms below this are too near the poles of the gamma function to integrate
    NODES = 16
    END_TERMS = 10
    MAX_PANELS = 600

cdef double NEGLIGIBLE = 1e-17
cdef double SLOW = 1. / 32  # the change per term below which Gregory's formula is exact to double precision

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
    """Add the terms from x on, in units of the term at `start`."""
    cdef Jet unit = series.log_term(series.context, start)
    cdef double middle, end, here = series.log_term(series.context, x).v
    cdef double width = 16 / SLOW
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
        if end < here and exp(end - unit.v) * width < NEGLIGIBLE * total.v:
            break
        if x <= HEAD:
            for j in range(HEAD + END_TERMS):
                add_point(series, &unit, j, 1 if j < HEAD else END_WEIGHT[j - HEAD], &total)
            break
        width *= 8 if fabs(end - here) < 0.25 else 3 if fabs(end - here) < 4 else 1
        here = end
    return total


cdef Jet log_sum_past(const Series* series, double start, int direction) noexcept nogil:
    cdef Jet step, slopes = constant(0), total = constant(0)
    cdef double term = 1, ratio = 1, x = start
    for _block in range(MAX_BLOCKS):
        for _ in range(BLOCK):
            if direction > 0:
                step = series.ratio(series.context, x)
                ratio = step.v
            elif x < 1:
                return log_total(total)
            else:
                step = series.ratio(series.context, x - 1)
                ratio = 1 / step.v
            x += direction
            term *= ratio
            slopes.a += direction * step.a
            slopes.b += direction * step.b
            slopes.aa += direction * step.aa
            slopes.ab += direction * step.ab
            slopes.bb += direction * step.bb
            accumulate(&total, term, &slopes)
            if not term > NEGLIGIBLE * total.v * (1 - ratio):
                return log_total(total)
        if fabs(1 - ratio) < SLOW and (direction > 0 or x > 4 * BLOCK):
            return log_total(add_smooth_rest(series, start, x + direction, direction, total))
    return log_total(total)
