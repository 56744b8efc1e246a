# Pieces of log-gamma and of the Poisson pmf, arranged so that nothing large cancels.

from libc.math cimport M_PI, fabs, log


cdef enum:
    TABLED = 128


# log(k!) for k below TABLED, written once at import.
cdef double[TABLED] LOG_FACTORIAL


cdef struct Stirling:
    # The error d(x) of Stirling's formula for log(x!), with x d'(x) and x² d''(x).
    double v, slope, curvature


cdef Stirling stirling_error(double x) noexcept nogil


cdef inline double log_gap(double u, double one_plus_u) noexcept nogil:
    """1 - log(1 + u) / u. The caller forms 1 + u, which it can do accurately near u = -1."""
    if not fabs(u) < 0.25:
        return 1 - log(one_plus_u) / u
    cdef double t = u / (2 + u)
    cdef double s = t * t
    cdef double high = 1. / 11 + s * (1. / 13 + s * (1. / 15 + s * (1. / 17 + s * (1. / 19))))
    return t - s * (1 - t) * (1. / 3 + s * (1. / 5 + s * (1. / 7 + s * (1. / 9 + s * high))))


cdef inline double log_poisson(double x, double mean, double log_mean, double excess) noexcept nogil:
    """log(mean^x exp(-mean) / x!) for x >= 0, given excess = x - mean; large x by the saddle point (Loader 2000)."""
    if x < TABLED and x == <int>x:
        return x * log_mean - mean - LOG_FACTORIAL[<int>x]
    cdef double log_x = log(x)
    cdef double at_mean = -0.5 * (log(2 * M_PI) + log_x) - stirling_error(x).v
    if mean < 1e-200:
        return at_mean + x * (log_mean - log_x + 1)
    return at_mean + excess * log_gap(-excess / x, mean / x)
