from libc.math cimport INFINITY, log, log1p

from countreg._kernels.jet cimport Jet, constant, jet


cdef enum:
    SLOW_DECAY = 32  # terms that take so many steps to change by a factor e are smooth enough to integrate


cdef struct Series:
    # Positive terms on 0, 1, 2, ... with one peak, and smooth between the integers.
    const void* context
    Jet (*log_term)(const void* context, double x) noexcept nogil


# Adds the terms from x on, upward (direction 1) or downward (-1), in units of the term at `start`.
cdef Jet add_smooth_rest(const Series* series, double start, double x, int direction, Jet total) noexcept nogil


cdef inline void accumulate(Jet* total, double term, const Jet* log_term) noexcept nogil:
    """Add a term, given the derivatives of its log."""
    total.v += term
    total.a += term * log_term.a
    total.b += term * log_term.b
    total.aa += term * (log_term.aa + log_term.a * log_term.a)
    total.ab += term * (log_term.ab + log_term.a * log_term.b)
    total.bb += term * (log_term.bb + log_term.b * log_term.b)


cdef inline Jet log_with_slopes(double value, Jet total, double scale) noexcept nogil:
    """The jet of a log with this value, when scale * total holds the derivatives of its argument over the argument."""
    cdef double a = total.a * scale, b = total.b * scale
    return jet(value, a, b, total.aa * scale - a * a, total.ab * scale - a * b, total.bb * scale - b * b)


cdef inline Jet log_total(Jet total) noexcept nogil:
    return constant(-INFINITY) if total.v < 1e-305 else log_with_slopes(log(total.v), total, 1 / total.v)


cdef inline Jet log_of_one_plus(Jet total, double unit) noexcept nogil:
    """log(1 + total / unit)."""
    cdef double rest = total.v / unit
    return log_with_slopes(log1p(rest) if rest < 0.5 else log(1 + rest), total, 1 / (unit + total.v))
