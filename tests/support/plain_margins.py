"""The margins' distributions in mpmath, straight from their definitions. Call them inside `mp.workdps`."""

import functools

import mpmath as mp


def poisson(y, a, b):
    return y * a - mp.exp(a) - mp.loggamma(y + 1)


def negbin(y, a, b):
    size, mean = mp.exp(-b), mp.exp(a)
    log_choose = mp.loggamma(y + size) - mp.loggamma(size) - mp.loggamma(y + 1)
    return log_choose + size * mp.log(size / (size + mean)) + y * mp.log(mean / (size + mean))


def negbin1(y, a, b):
    return negbin(y, a, b - a)


def _genpoisson_formula(y, a, b):
    if 1 + b * y <= 0:
        return -mp.inf
    theta = mp.exp(a) / (1 + b * mp.exp(a))
    return y * mp.log(theta) + (y - 1) * mp.log(1 + b * y) - theta * (1 + b * y) - mp.loggamma(y + 1)


def _cmp_formula(y, a, b):
    return y * a - mp.exp(b) * mp.loggamma(y + 1)


def log_sum(log_term, start, direction=1):
    """The log of the sum of the terms from `start` on, until they stop mattering."""
    terms, peak, y = [], -mp.inf, start
    while y >= 0 and (term := log_term(y)) > -mp.inf:
        terms.append(term)
        peak = max(peak, term)
        if term < peak - 100.5:
            break
        y += direction
    return mp.log(mp.fsum(mp.exp(term) for term in terms))


@functools.cache
def _log_total(formula, a, b, precision):
    return log_sum(lambda y: formula(y, a, b), 0)


def genpoisson(y, a, b):
    return _genpoisson_formula(y, a, b) - (_log_total(_genpoisson_formula, a, b, mp.mp.prec) if b < -1e-3 else 0)


def cmp(y, a, b):
    return _cmp_formula(y, a, b) - _log_total(_cmp_formula, a, b, mp.mp.prec)


LOG_PMF = {"poisson": poisson, "negbin": negbin, "negbin1": negbin1, "genpoisson": genpoisson, "cmp": cmp}


def jet(function, a, b):
    """The value and the derivatives a, b, aa, ab, bb, by central differences at high precision."""
    a, b, h = mp.mpf(a), mp.mpf(b), mp.mpf("1e-19")
    f = {
        (i, j): function(a + i * h, b + j * h) for i, j in [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)]
    }
    if f[0, 0] == -mp.inf:
        return [float("-inf"), 0, 0, 0, 0, 0]
    aa = (f[1, 0] - 2 * f[0, 0] + f[-1, 0]) / h**2
    bb = (f[0, 1] - 2 * f[0, 0] + f[0, -1]) / h**2
    ab = ((f[1, 1] - 2 * f[0, 0] + f[-1, -1]) / h**2 - aa - bb) / 2
    return [float(x) for x in (f[0, 0], (f[1, 0] - f[-1, 0]) / (2 * h), (f[0, 1] - f[0, -1]) / (2 * h), aa, ab, bb)]
