"""The table of log factorials, and the error of Stirling's formula."""

from libc.math cimport log

import math


cdef enum:
    ASYMPTOTIC_FROM = 12  # seven terms of Stirling's series then reach double precision


for k in range(TABLED):
    LOG_FACTORIAL[k] = math.log(math.factorial(k))


cdef inline Stirling stirling_series(double x) noexcept nogil:
    cdef double inverse = 1 / x
    cdef double s = inverse * inverse
    cdef double t1 = inverse * (1. / 12)
    cdef double t3 = t1 * s * (-1. / 30)
    cdef double t5 = t3 * s * (-2. / 7)
    cdef double t7 = t5 * s * (-3. / 4)
    cdef double t9 = t7 * s * (-140. / 99)
    cdef double t11 = t9 * s * (-2073. / 910)
    cdef double t13 = t11 * s * (-2310. / 691)
    return Stirling(
        t13 + t11 + t9 + t7 + t5 + t3 + t1,
        -(13 * t13 + 11 * t11 + 9 * t9 + 7 * t7 + 5 * t5 + 3 * t3 + t1),
        182 * t13 + 132 * t11 + 90 * t9 + 56 * t7 + 30 * t5 + 12 * t3 + 2 * t1,
    )


cdef Stirling stirling_error(double x) noexcept nogil:
    """For x > 0. A small x is shifted up by the recurrence of the gamma function."""
    if not 0 < x < ASYMPTOTIC_FROM:
        return stirling_series(x)
    cdef int j, shift = ASYMPTOTIC_FROM - <int>x
    cdef double far = x + shift
    cdef double shrink = x / far
    cdef double log_shrink = log(shrink)
    cdef double share, product = 1, shares = 0, squares = 0
    for j in range(1, shift):
        share = 1 / (x + j)
        product *= far * share
        shares += x * share
        squares += (x * share) * (x * share)
    cdef Stirling error = stirling_series(far)
    return Stirling(
        error.v - (x + 0.5) * log_shrink - shift + log(product),
        shrink * (error.slope - 0.5) - x * log_shrink - 0.5 - shares,
        shrink * shrink * (error.curvature + 0.5) + x * (shrink - 1) + 0.5 + squares,
    )
