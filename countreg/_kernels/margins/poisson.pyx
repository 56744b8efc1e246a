"""The Poisson margin."""

from libc.math cimport INFINITY, exp
from libc.stdint cimport int64_t

from countreg._kernels.jet cimport Jet, constant, jet
from countreg._kernels.margins.base cimport Margin, Moments, State
from countreg._kernels.margins.tails cimport walk_tail
from countreg._kernels.special cimport LOG_FACTORIAL, TABLED, log_poisson


cdef inline Jet poisson_ratio(Margin margin, const State* state, double y) noexcept nogil:
    return jet(state.own[0] / (y + 1), 1, 0, 0, 0, 0)


cdef class Poisson(Margin):
    """a is the log of the mean, which `own[0]` holds; b is ignored."""

    cdef bint prepare(self, State* state, double a, double b) noexcept nogil:
        state.a, state.b, state.own[0] = a, b, exp(a)
        return -INFINITY < a <= 300  # the square of the gradient must be finite

    cdef Jet log_pmf(self, const State* state, int64_t y) noexcept nogil:
        cdef double mean = state.own[0]
        if 0 <= y < TABLED:
            return jet(y * state.a - mean - LOG_FACTORIAL[y], y - mean, 0, -mean, 0, 0)
        return self.log_term(state, <double>y) if y > 0 else constant(-INFINITY)

    cdef Jet log_term(self, const State* state, double x) noexcept nogil:
        cdef double mean = state.own[0]
        return jet(log_poisson(x, mean, state.a, x - mean), x - mean, 0, -mean, 0, 0)

    cdef Jet ratio(self, const State* state, double y) noexcept nogil:
        return poisson_ratio(self, state, y)

    cdef Jet log_tail_ratio(self, const State* state, double y, int direction) noexcept nogil:
        return walk_tail(self, poisson_ratio, state, y, direction)

    cdef Moments mean_variance(self, const State* state, bint damped) noexcept nogil:
        cdef double mean = state.own[0] * (exp(-1) if damped else 1)
        return Moments(mean, mean)

    cdef Jet log_laplace(self, const State* state) noexcept nogil:
        cdef double value = state.own[0] * (exp(-1) - 1)
        return jet(value, value, 0, value, 0, 0)

    cdef bint is_log_concave(self, const State* state) noexcept nogil:
        return True
