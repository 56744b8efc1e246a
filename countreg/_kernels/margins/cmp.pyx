"""The Conway-Maxwell-Poisson margin, with terms λ^y / (y!)^ν. All terms are taken relative to the one at the mode."""

from libc.math cimport NAN, exp, fabs, floor, isfinite, log, sqrt

from countreg._kernels.jet cimport Jet, constant, jet, log_add, subtract
from countreg._kernels.margins.base cimport Margin, Moments, State
from countreg._kernels.margins.series cimport accumulate, log_of_one_plus, log_total
from countreg._kernels.margins.tails cimport walk_tail
from countreg._kernels.special cimport LOG_FACTORIAL, TABLED, log_poisson


cdef enum:
    TABLED_LOGS = 2048

cdef double LARGEST_LOG_NU = 230  # the square of ν log y! must be finite
cdef double LARGEST_MEAN = 1e12
cdef double NEGLIGIBLE_LOG = -42

# Written once at import. k = FACTOR[k] * COFACTOR[k], and FACTOR[k] is 1 for a prime.
cdef double[TABLED_LOGS] LOG
cdef int[TABLED] FACTOR, COFACTOR

for k in range(1, TABLED_LOGS):
    LOG[k] = log(k)
for k in range(2, TABLED):
    FACTOR[k] = max([d for d in range(1, k) if k % d == 0])
    COFACTOR[k] = k // FACTOR[k]


cdef struct Own:
    double nu, mode
    double pivot, log_pivot, log_poisson_at_mode  # a Poisson with mean `pivot` carries the large log factorials
    Jet log_total


cdef inline Jet log_relative_term(const Own* own, double a, double x) noexcept nogil:
    cdef double gap = x - own.mode
    cdef double value, slope, bend
    if own.mode < TABLED and x < TABLED and x == <int>x:
        slope = own.nu * (LOG_FACTORIAL[<int>own.mode] - LOG_FACTORIAL[<int>x])
        value = gap * a + slope
    else:
        bend = own.nu * (log_poisson(x, own.pivot, own.log_pivot, x - own.pivot) - own.log_poisson_at_mode)
        slope = bend - gap * own.nu * own.log_pivot
        value = gap * (a - own.nu * own.log_pivot) + bend
    return jet(value, gap, slope, 0, 0, slope)


cdef inline Jet log_total_of_short_series(const Own* own, double a) noexcept nogil:
    """For a series that ends within the table. k^-ν is multiplicative, so only primes need an exponential."""
    cdef double[TABLED] power
    cdef int y, mode = <int>own.mode
    cdef double rate = exp(a), term = 1, peak = 1
    cdef Jet slopes, rest = constant(0)
    power[1] = 1
    for y in range(TABLED):
        if y > 1:
            power[y] = exp(-own.nu * LOG[y]) if FACTOR[y] == 1 else power[FACTOR[y]] * power[COFACTOR[y]]
        if y > 0:
            term *= rate * power[y]
        if y == mode:
            peak = term
            continue
        slopes.a = y - mode
        slopes.b = own.nu * (LOG_FACTORIAL[mode] - LOG_FACTORIAL[y])
        slopes.aa, slopes.ab, slopes.bb = 0, 0, slopes.b
        accumulate(&rest, term, &slopes)
        if y > 1 and term <= 1e-17 * rest.v:
            break
    return log_of_one_plus(rest, peak)


cdef inline Jet log_total_of_bell(const Own* own, double a, double stride) noexcept nogil:
    """For a smooth bell clear of zero, on which the trapezoid rule is exact with a stride of 2/3 of its deviation."""
    cdef Jet term, total = constant(stride)
    cdef double x
    cdef int direction
    for direction in range(-1, 2, 2):
        x = own.mode + direction * stride
        while x >= 0:
            term = log_relative_term(own, a, x)
            if not term.v > NEGLIGIBLE_LOG:
                break
            accumulate(&total, stride * exp(term.v), &term)
            x += direction * stride
    return log_total(total)


cdef inline Jet cmp_ratio(Margin margin, const State* state, double y) noexcept nogil:
    cdef double slope = -(<const Own*>state.own).nu * (LOG[<int>y + 1] if y + 1 < TABLED_LOGS else log(y + 1))
    return jet(exp(state.a + slope), 1, slope, 0, 0, slope)


cdef class CMP(Margin):
    """a = log λ and b = log ν. Valid while the mean is below 1e12."""

    cdef bint prepare(self, State* state, double a, double b) noexcept nogil:
        cdef Own* own = <Own*>state.own
        state.a, state.b, own.nu = a, b, exp(b)
        own.mode = floor(exp(a / own.nu)) if a > 0 else 0
        if not (fabs(a) < 1e100 and b <= LARGEST_LOG_NU and own.mode <= LARGEST_MEAN and own.nu - min(a, 0) > 1e-14):
            return False
        if own.mode < TABLED:
            own.pivot = max(own.mode, 1)
            own.log_pivot = LOG[<int>own.pivot]
        else:
            own.pivot, own.log_pivot = own.mode, log(own.mode)
        own.log_poisson_at_mode = log_poisson(own.mode, own.pivot, own.log_pivot, own.mode - own.pivot)

        if own.mode < TABLED / 2 and a < 8 and log_relative_term(own, a, TABLED - 1).v < NEGLIGIBLE_LOG:
            own.log_total = log_total_of_short_series(own, a)
        elif own.mode * own.nu > 45 and own.mode > 9 * own.nu:
            own.log_total = log_total_of_bell(own, a, floor(sqrt(own.mode / own.nu) / 1.5))
        else:
            own.log_total = constant(0)
            own.log_total = log_add(
                constant(0), log_add(self.log_tail_ratio(state, own.mode, -1), self.log_tail_ratio(state, own.mode, 1))
            )
        return isfinite(own.log_total.v + own.log_total.bb) and own.mode + own.log_total.a <= LARGEST_MEAN

    cdef int slacks(self, const State* state, Jet* out) noexcept nogil:
        out[0] = jet(1 - state.b / LARGEST_LOG_NU, 0, -1 / LARGEST_LOG_NU, 0, 0, 0)
        return 1

    cdef Jet log_term(self, const State* state, double x) noexcept nogil:
        cdef const Own* own = <const Own*>state.own
        return subtract(log_relative_term(own, state.a, x), own.log_total)

    cdef Jet ratio(self, const State* state, double y) noexcept nogil:
        return cmp_ratio(self, state, y)

    cdef Jet log_tail_ratio(self, const State* state, double y, int direction) noexcept nogil:
        return walk_tail(self, cmp_ratio, state, y, direction)

    cdef Moments mean_variance(self, const State* state, bint damped) noexcept nogil:
        cdef State lowered
        if damped and not self.prepare(&lowered, state.a - 1, state.b):
            return Moments(NAN, NAN)
        cdef const Own* own = <const Own*>lowered.own if damped else <const Own*>state.own
        return Moments(own.mode + own.log_total.a, own.log_total.aa)

    cdef Jet log_laplace(self, const State* state) noexcept nogil:
        # Z(λ / e) / Z(λ), read off the two pmfs at the mode of the first.
        cdef State lowered
        if not self.prepare(&lowered, state.a - 1, state.b):
            return constant(NAN)
        cdef double mode = (<Own*>lowered.own).mode
        cdef Jet r = subtract(self.log_term(state, mode), self.log_term(&lowered, mode))
        r.v -= mode
        return r

    cdef bint is_log_concave(self, const State* state) noexcept nogil:
        return True
