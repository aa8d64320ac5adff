# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Prints numbers right-aligned in fields of fixed width, as Fortran's I, F and E formats do."""

from cpython.conversion cimport PyOS_double_to_string
from cpython.mem cimport PyMem_Free
from libc.math cimport fabs, isfinite
from libc.stdint cimport int64_t, uint32_t, uint64_t, uintptr_t
from libc.string cimport memcpy, strlen

import numpy as np

cdef enum:
    MOST_POWER = 60

cdef double[2 * MOST_POWER + 1] POWERS = [float(f"1e{n}") for n in range(-MOST_POWER, MOST_POWER + 1)]

cdef bytes PAIR_TEXT = "".join(f"{n:02d}" for n in range(100)).encode()
cdef const char* PAIRS = PAIR_TEXT


cdef inline char* put_seven_digits(char* end, uint32_t number) noexcept nogil:
    """As `put_digits` with six decimals, which most of a result's table needs."""
    memcpy(end - 2, PAIRS + 2 * (number % 100), 2)
    memcpy(end - 4, PAIRS + 2 * (number // 100 % 100), 2)
    memcpy(end - 6, PAIRS + 2 * (number // 10000 % 100), 2)
    (end - 7)[0] = c'.'
    (end - 8)[0] = c'0' + number // 1000000
    return end - 8


cdef inline char* put_digits(char* end, uint64_t number, int decimals) noexcept nogil:
    """Writes backwards from `end`, and returns the start."""
    cdef int written = 0
    while number or written <= decimals:
        if decimals and written == decimals:
            end -= 1
            end[0] = c'.'
        end -= 1
        end[0] = c'0' + number % 10
        number //= 10
        written += 1
    return end


cdef inline char* put_quickly(char* end, double value, bint exponential, int decimals) noexcept nogil:
    """NULL if rounding in double precision might give a wrong last digit."""
    cdef double size = fabs(value), scaled
    cdef int exponent = 0
    cdef int64_t bits
    if exponential and size:
        memcpy(&bits, &size, 8)
        exponent = (((bits >> 52) - 1023) * 78913) >> 18  # times log10(2), rounded down
        if not -40 < exponent < 40:
            return NULL
        exponent += size >= POWERS[MOST_POWER + exponent + 1]
    scaled = size * POWERS[MOST_POWER + decimals - exponent]
    if scaled > 1e12:
        return NULL
    cdef int64_t number = <int64_t>(scaled + 0.5)
    if fabs(scaled - number) > 0.499:
        return NULL
    if exponential:
        if number >= POWERS[MOST_POWER + decimals + 1]:
            number //= 10
            exponent += 1
        end -= 4
        end[0] = c'E'
        end[1] = c'-' if exponent < 0 else c'+'
        end[2] = c'0' + abs(exponent) // 10
        end[3] = c'0' + abs(exponent) % 10
    end = put_seven_digits(end, number) if exponential and decimals == 6 else put_digits(end, number, decimals)
    if value < 0 and number:
        end -= 1
        end[0] = c'-'
    return end


def print_numbers(out, values, int width, int decimals, bint exponential, bytes null):
    """Fill out[row], which holds spaces, with values[row]; what is not finite becomes `null`."""
    values = np.ascontiguousarray(values, dtype=float)
    rows, columns = values.shape
    if out.dtype != np.uint8 or out.shape != (rows, columns * width) or not out.flags.writeable:
        raise ValueError("the records do not fit the values")
    if out.size and out.strides[1] != 1:
        raise ValueError("a record's characters must lie together")
    if not 0 <= decimals <= 17:
        raise ValueError("decimals must be from 0 to 17")
    cdef const double* numbers = <double*><uintptr_t>values.ctypes.data
    cdef char* records = <char*><uintptr_t>out.ctypes.data
    cdef Py_ssize_t row, column, size, count = columns, stride = out.strides[0]
    cdef char[64] buffer
    cdef char* start
    cdef char* end
    cdef double value
    cdef bytes slow
    for row in range(rows):
        for column in range(count):
            value, end = numbers[row * count + column], records + row * stride + (column + 1) * width
            # Where any number is sure to fit, it is printed in place.
            if exponential and width >= decimals + 7 and isfinite(value):
                if put_quickly(end, value, True, decimals):
                    continue
            if not isfinite(value):
                start, size = null, len(null)
            else:
                start = put_quickly(&buffer[0] + 64, value, exponential, decimals)
                if start:
                    size = &buffer[0] + 64 - start
                else:
                    start = PyOS_double_to_string(value, c'E' if exponential else c'f', decimals, 0, NULL)
                    slow = start[: strlen(start)]
                    PyMem_Free(start)
                    start, size = slow, len(slow)
            if size > width:
                raise ValueError(f"{value} does not fit a field of {width}")
            memcpy(end - size, start, size)
