from countreg._kernels.jet cimport Jet


cdef struct Series:
    # Positive terms on 0, 1, 2, ... with one peak. Both functions are as in Margin.
    const void* context
    Jet (*log_term)(const void* context, double x) noexcept nogil
    Jet (*ratio)(const void* context, double y) noexcept nogil


# The log of the sum of all terms past `start`, upward (direction 1) or downward (-1), over the term at `start`.
cdef Jet log_sum_past(const Series* series, double start, int direction) noexcept nogil
