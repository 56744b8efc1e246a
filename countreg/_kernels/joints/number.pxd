# A value with its first and second derivatives in the five variables of a two-response copula.

from libc.math cimport exp, expm1, log, log1p


cdef enum:
    VARIABLES = 5
    ENTRIES = 20


cdef struct Number:
    double v
    double[ENTRIES] d  # the gradient, then the Hessian's lower triangle by rows, as a Term stores them


cdef struct Curve:
    # A function of one variable at a point.
    double v, slope, curvature


cdef inline Number variable(double v, int index) noexcept nogil:
    cdef Number r
    cdef int i
    r.v = v
    for i in range(ENTRIES):
        r.d[i] = i == index
    return r


cdef inline Number shifted(Number x, double by) noexcept nogil:
    x.v += by
    return x


cdef inline Number blend(double s, Number x, double t, Number y) noexcept nogil:
    """s x + t y."""
    cdef Number r
    cdef int i
    r.v = s * x.v + t * y.v
    for i in range(ENTRIES):
        r.d[i] = s * x.d[i] + t * y.d[i]
    return r


cdef inline Number plus(Number x, Number y) noexcept nogil:
    return blend(1, x, 1, y)


cdef inline Number minus(Number x, Number y) noexcept nogil:
    return blend(1, x, -1, y)


cdef inline Number negated(Number x) noexcept nogil:
    return blend(-1, x, 0, variable(0, -1))


cdef inline Number times(Number x, Number y) noexcept nogil:
    cdef Number r = blend(y.v, x, x.v, y)
    cdef int i, j
    r.v = x.v * y.v
    for i in range(VARIABLES):
        for j in range(i + 1):
            r.d[VARIABLES + i * (i + 1) // 2 + j] += x.d[i] * y.d[j] + x.d[j] * y.d[i]
    return r


cdef inline Number through(Number x, Curve f) noexcept nogil:
    """f(x), given f at x.v."""
    cdef Number r
    cdef int i, j
    r.v = f.v
    for i in range(ENTRIES):
        r.d[i] = f.slope * x.d[i]
    for i in range(VARIABLES):
        for j in range(i + 1):
            r.d[VARIABLES + i * (i + 1) // 2 + j] += f.curvature * x.d[i] * x.d[j]
    return r


cdef inline Number exponential(Number x) noexcept nogil:
    cdef double e = exp(x.v)
    return through(x, Curve(e, e, e))


cdef inline Curve log_curve(double x) noexcept nogil:
    return Curve(log(x), 1 / x, -1 / (x * x))


cdef inline Number logarithm(Number x) noexcept nogil:
    return through(x, log_curve(x.v))


cdef inline Curve softplus_curve(double x) noexcept nogil:
    cdef double small = exp(-x if x > 0 else x)
    cdef double share = 1 / (1 + small)
    return Curve(max(x, 0) + log1p(small), share if x > 0 else small * share, small * share * share)


cdef inline Number softplus(Number x) noexcept nogil:
    """log(1 + exp(x))."""
    return through(x, softplus_curve(x.v))


cdef inline Number log_sum(Number x, Number y) noexcept nogil:
    """log(exp(x) + exp(y))."""
    return plus(x, softplus(minus(y, x))) if x.v >= y.v else plus(y, softplus(minus(x, y)))


cdef inline Number log_difference(Number x, Number y) noexcept nogil:
    """log(exp(x) - exp(y))."""
    cdef Number gap = minus(x, y)
    cdef double odds = 1 / expm1(gap.v)
    return plus(x, through(gap, Curve(-log1p(odds), odds, -odds * (1 + odds))))
