from countreg._kernels.joints.gaussian cimport Tie
from countreg._kernels.joints.normal cimport Span
from countreg._kernels.term cimport Shape, Term


cdef bint tetrachoric(const Shape* shape, const Span* spans, const Tie* tie, Term* out) noexcept nogil
