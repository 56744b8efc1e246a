# The walk along one tail of a margin. It is inline so that a margin's own ratio is compiled into the loop.

from libc.math cimport fabs

from countreg._kernels.jet cimport Jet, constant
from countreg._kernels.margins.base cimport Margin, State
from countreg._kernels.margins.series cimport SLOW_DECAY, Series, accumulate, add_smooth_rest, log_total


cdef enum:
    BLOCK = 384  # terms added between two looks at whether to integrate the rest
    MAX_BLOCKS = 16


cdef struct Row:
    void* margin
    const State* state


cdef inline Jet row_log_term(const void* row, double x) noexcept nogil:
    return (<Margin>(<const Row*>row).margin).log_term((<const Row*>row).state, x)


cdef inline Jet walk_tail(
    Margin margin, Jet (*ratio)(Margin, const State*, double) noexcept nogil,
    const State* state, double start, int direction,
) noexcept nogil:
    """Margin.log_tail_ratio, given Margin.ratio."""
    cdef Row row = Row(<void*>margin, state)
    cdef Series series = Series(&row, row_log_term)
    cdef Jet step, slopes = constant(0), total = constant(0)
    cdef double term = 1, change = 1, x = start
    for _block in range(MAX_BLOCKS):
        for _ in range(BLOCK):
            if x + direction < 0:
                return log_total(total)
            step = ratio(margin, state, x if direction > 0 else x - 1)
            change = step.v if direction > 0 else 1 / step.v
            x += direction
            term *= change
            slopes.a += direction * step.a
            slopes.b += direction * step.b
            slopes.aa += direction * step.aa
            slopes.ab += direction * step.ab
            slopes.bb += direction * step.bb
            accumulate(&total, term, &slopes)
            if not term > 1e-17 * total.v * (1 - change):
                return log_total(total)
        if fabs(1 - change) * SLOW_DECAY < 1 and (direction > 0 or x > 4 * BLOCK):
            return log_total(add_smooth_rest(&series, start, x + direction, direction, total))
    return log_total(total)
