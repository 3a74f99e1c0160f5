"""The keywords that the stand-in's functions and methods take, and their values.

NumPy and SciPy, which do the work, accept more of both than CuPy does.
"""

_NAMES_BY_KEYWORDS = {
    "axis": "argsort concatenate diff repeat roll sort stack take",
    "axis keepdims": "all any argmax argmin max min norm",
    "axis dtype": "cumsum",
    "axis dtype keepdims": "mean prod sum",
    "axis n": "fft ifft irfft rfft",
    "dtype": "arange eye full full_like linspace ones ones_like zeros zeros_like",
    "side": "searchsorted",
    "out": "abs add clip copysign divide exp maximum minimum negative sqrt subtract",
    "casting out": "multiply",
    "atol rtol": "allclose",
    "mode": "pad",
}
KEYWORDS = {
    name: set(keywords.split())
    for keywords, names in _NAMES_BY_KEYWORDS.items()
    for name in names.split()
}
KEYWORDS["argsort"] |= {"kind"}
_VALUES = {"kind": (None, "stable")}


def check_keywords(name, given):
    if unknown := set(given) - KEYWORDS.get(name, set()):
        raise TypeError(f"{name}() got unexpected keyword arguments {sorted(unknown)}")
    for keyword in given.keys() & _VALUES.keys():
        if given[keyword] not in _VALUES[keyword]:
            raise ValueError(f"{name}: {keyword} can only be one of {_VALUES[keyword]}")
