"""GF(256) with the polynomial 0x11D, on single values and on whole buffers."""

import ctypes
import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Bytes = bytes | bytearray | memoryview
Array = NDArray[np.uint8]

_EXP = [1]
for _ in range(509):
    _EXP.append((_EXP[-1] << 1) ^ (0x11D if _EXP[-1] & 0x80 else 0))
_LOG = {value: exponent for exponent, value in enumerate(_EXP[:255])}

# ISA-L's vector routines are not defined on shorter buffers.
_ISAL_MIN_BYTES = 64


def multiply(a: int, b: int) -> int:
    return _EXP[_LOG[a] + _LOG[b]] if a and b else 0


def inverse(a: int) -> int:
    return _EXP[255 - _LOG[a]]


def generator_power(exponent: int) -> int:
    return _EXP[exponent % 255]


@functools.cache
def _products(factor: int) -> Array:
    return np.array([multiply(factor, value) for value in range(256)], np.uint8)


@functools.cache
def _nibble_products(factor: int) -> bytes:
    return bytes(multiply(factor, nibble << shift) for shift in (0, 4) for nibble in range(16))


@functools.cache
def isal() -> ctypes.CDLL | None:
    """Intel's storage library, if it is installed."""
    try:
        library = ctypes.CDLL("libisal.so.2")
    except OSError:
        return None
    library.gf_vect_mad.argtypes = [ctypes.c_int] * 3 + [ctypes.c_void_p] * 3
    library.gf_vect_mad.restype = None
    return library


def _add_product(total: Array, factor: int, source: Array) -> None:
    if factor == 1:
        total ^= source
    elif len(source) >= _ISAL_MIN_BYTES and (library := isal()):
        table = _nibble_products(factor)
        library.gf_vect_mad(len(source), 1, 0, table, source.ctypes.data, total.ctypes.data)
    else:
        total ^= _products(factor).take(source)


def combine(terms: Sequence[tuple[int, Bytes]], length: int) -> Bytes:
    """Sums factor * buffer over the terms. A buffer shorter than `length` ends in zeros."""
    plain = 0
    while plain < min(2, len(terms)) and terms[plain][0] == 1 and len(terms[plain][1]) == length:
        plain += 1
    if plain == len(terms) == 1:
        return terms[0][1]
    sources = [np.frombuffer(buffer, np.uint8) for _, buffer in terms]
    if plain == 2:
        total, done = sources[0] ^ sources[1], 2
    else:
        total, done = np.zeros(length, np.uint8), 0
    for (factor, _), source in zip(terms[done:], sources[done:], strict=True):
        _add_product(total[: len(source)], factor, source)
    return total.data
