# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Splits the lines of a text table into columns of numbers and text."""

# Cython's typed memoryviews are avoided, as they would treble the time to compile.

from cpython.conversion cimport PyOS_string_to_double
from cpython.unicode cimport PyUnicode_AsUTF8AndSize, PyUnicode_DecodeUTF8
from libc.math cimport NAN, isfinite
from libc.stdint cimport uint64_t, uintptr_t
from libcpp.vector cimport vector

import re

import numpy as np

cdef double[23] POWERS = [
    1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11,
    1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22,
]

NULL_WORDS = frozenset(
    ["nan", "-nan", "+nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "-nan(ind)"]
    + [f"{sign}1.#{word}" for sign in ("", "-") for word in ("qnan", "ind")]
)


# By decimal mark: a number whose thousands are grouped, as spreadsheets may save it.
GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[, ']\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:(?:[. ']\d{3})+,\d*|(?:[ ']\d{3})+|(?:\.\d{3}){2,})"),
}
# Among decimal commas, this may be one and a bit or a thousand and more.
AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


cdef inline bint is_space(char c) noexcept:
    return c == c' ' or c'\t' <= c <= c'\r'


cdef inline bint is_digit(char c) noexcept:
    return c'0' <= c <= c'9'


cdef bint read_number(const char* text, Py_ssize_t size, char point, double* out) except -1:
    """Whether the whole of the text is a finite number. The result is correctly rounded."""
    cdef Py_ssize_t i = 0, mantissa_end, j
    cdef uint64_t mantissa = 0
    cdef int digits = 0, shift = 0, exponent = 0
    cdef bint negative = False, after_point = False, exponent_negative = False
    cdef char[128] copy
    if size == 0 or size > 120:
        return False
    if text[0] == c'-' or text[0] == c'+':
        negative = text[0] == c'-'
        i = 1
    while i < size:
        if is_digit(text[i]):
            mantissa = mantissa * 10 + (text[i] - c'0')
            digits += 1
            shift -= after_point
        elif text[i] == point and not after_point:
            after_point = True
        else:
            break
        i += 1
    if digits == 0:
        return False
    mantissa_end = i
    if i < size:
        if text[i] | 32 == c'e' or text[i] | 32 == c'd':
            i += 1
        elif not (after_point and size - i == 4 and (text[i] == c'-' or text[i] == c'+')):
            return False  # Fortran drops the E from an exponent of three digits, and only then
        if i < size and (text[i] == c'-' or text[i] == c'+'):
            exponent_negative = text[i] == c'-'
            i += 1
        if i == size or size - i > 5:
            return False
        for j in range(i, size):
            if not is_digit(text[j]):
                return False
            exponent = exponent * 10 + (text[j] - c'0')
    shift += -exponent if exponent_negative else exponent

    # Both factors are exact here, so their product is rounded once (Clinger 1990).
    if digits <= 15 and -22 <= shift <= 22:
        out[0] = mantissa * POWERS[shift] if shift >= 0 else mantissa / POWERS[-shift]
        if negative:
            out[0] = -out[0]
        return True
    for j in range(mantissa_end):
        copy[j] = c'.' if text[j] == point else text[j]
    j = mantissa_end
    if i > mantissa_end:
        copy[j] = c'e'
        copy[j + 1] = c'-' if exponent_negative else c'+'
        j += 2
        while i < size:
            copy[j] = text[i]
            i += 1
            j += 1
    copy[j] = 0
    out[0] = PyOS_string_to_double(copy, NULL, NULL)
    return isfinite(out[0])


def is_null(str word):
    """Whether a cell says that it has no value."""
    return not word.strip("*") or word.lower() in NULL_WORDS


def to_number(str word, str decimal="."):
    """The number that a cell spells, or None."""
    cdef double value
    if GROUPED[decimal].fullmatch(word):
        word = re.sub("[, ']" if decimal == "." else "[. ']", "", word)
    elif decimal == "," and "," not in word and not AMBIGUOUS.fullmatch(word):
        decimal = "."
    cdef bytes encoded = word.encode("utf-8", "replace")
    return value if read_number(encoded, len(encoded), ord(decimal), &value) else None


cdef class Tokeniser:
    """Reads rows whose columns are text where `is_text` says so, and otherwise numbers.

    Cells lie between delimiters, or between spaces if `delimiter` is empty. A row that cannot be
    read in that way is cut at the `widths`, if they are given and the row is that long.
    """

    cdef vector[char] is_text
    cdef vector[Py_ssize_t] starts, ends, edges
    cdef Py_ssize_t columns
    cdef char delimiter, point
    cdef bint has_text, has_widths

    def __init__(self, is_text, str delimiter="", str decimal=".", widths=None):
        self.is_text = [bool(one) for one in is_text]
        self.columns = len(is_text)
        self.has_text = any(is_text)
        self.has_widths = widths is not None
        if self.columns == 0 or (self.has_widths and (len(widths) != self.columns or min(widths) < 1)):
            raise ValueError("there must be columns, each with a positive width")
        self.delimiter = ord(delimiter) if delimiter else 0
        self.point = ord(decimal)
        self.starts.resize(self.columns)
        self.ends.resize(self.columns)
        self.edges = np.cumsum([0, *(widths or ())], dtype=np.intp).tolist()

    cdef inline void mark(self, const char* line, Py_ssize_t column, Py_ssize_t start, Py_ssize_t end) noexcept:
        while start < end and is_space(line[start]):
            start += 1
        while end > start and is_space(line[end - 1]):
            end -= 1
        self.starts[column] = start
        self.ends[column] = end

    cdef bint is_end_mark(self, const char* line, Py_ssize_t start, Py_ssize_t size) noexcept:
        """Whether all that is left is the * with which some programs end an ASEG-GDF2 record."""
        while size > start and is_space(line[size - 1]):
            size -= 1
        return self.has_widths and size - start == 1 and line[start] == c'*'

    cdef Py_ssize_t split(self, const char* line, Py_ssize_t size) noexcept:
        """Marks the cells and counts them, but for empty ones past the last column."""
        cdef Py_ssize_t i = 0, start, seen = 0, count = 0
        cdef bint quoted
        while True:
            while i < size and is_space(line[i]) and line[i] != self.delimiter:
                i += 1
            if i == size and not self.delimiter:
                return count
            start = i
            quoted = False
            while i < size:
                if line[i] == c'"' and line[start] == c'"':
                    quoted = not quoted
                elif not quoted and (line[i] == self.delimiter if self.delimiter else is_space(line[i])):
                    break
                i += 1
            if seen < self.columns:
                self.mark(line, seen, start, i)
            seen += 1
            if seen <= self.columns or (i > start and not self.is_end_mark(line, start, size)):
                count = seen
            if i == size:
                return count
            i += 1

    cdef bint cut(self, const char* line, Py_ssize_t size) noexcept:
        """Marks the cells at their widths, counted in characters; false if the row does not fit."""
        cdef Py_ssize_t column, i = 0, start, position = 0
        for column in range(self.columns):
            start = i
            while i < size and line[i] != c'\n' and position < self.edges[column + 1]:
                i += 1
                position += 1
                while i < size and line[i] & 0xC0 == 0x80:
                    i += 1
            # A number that is cut short would be read wrongly; text may have lost its padding.
            if position < self.edges[column + 1] and not self.is_text[column]:
                return False
            self.mark(line, column, start, i)
        while i < size and is_space(line[i]):
            i += 1
        return i == size or self.is_end_mark(line, i, size)

    cdef str cell(self, const char* line, Py_ssize_t column):
        cdef Py_ssize_t start = self.starts[column], size = self.ends[column] - start
        if size >= 2 and line[start] == c'"' and line[start + size - 1] == c'"':
            return PyUnicode_DecodeUTF8(line + start + 1, size - 2, "replace").replace('""', '"')
        return PyUnicode_DecodeUTF8(line + start, size, "replace")

    cdef list convert(self, const char* line, double* row):
        """Fills the row from the marked cells. Returns the (column, text) that are not numbers."""
        cdef Py_ssize_t column, start
        cdef list wrong = None
        for column in range(self.columns):
            start = self.starts[column]
            if self.is_text[column]:
                row[column] = NAN
            elif not read_number(line + start, self.ends[column] - start, self.point, row + column):
                word = self.cell(line, column).strip()
                value = to_number(word, chr(self.point))
                row[column] = NAN if value is None else value
                if value is None and not is_null(word):
                    wrong = wrong or []
                    wrong.append((column, word))
        return wrong

    def __call__(self, list lines):
        """The numbers (row, column), the text by column, and the faults as (row, column, detail).

        A fault in column -1 is a row with the wrong number of cells, and its detail is that number.
        """
        values = np.full((len(lines), self.columns), np.nan)
        cdef double* numbers = <double*><uintptr_t>values.ctypes.data
        cdef Py_ssize_t row, size, count, column
        cdef const char* line
        cdef bint whole
        cdef list faults = []
        cdef dict texts = {c: [""] * len(lines) for c in range(self.columns) if self.is_text[c]}
        for row in range(len(lines)):
            line = PyUnicode_AsUTF8AndSize(lines[row], &size)
            count = self.split(line, size)
            whole = count == self.columns
            wrong = self.convert(line, numbers + row * self.columns) if whole else None
            if (wrong or not whole) and self.has_widths:
                if self.cut(line, size):
                    by_width = self.convert(line, numbers + row * self.columns)
                    # Several unreadable cells mean that the widths are not this row's after all.
                    if len(by_width or ()) < (len(wrong) if whole else 2):
                        whole, wrong, count = True, by_width, -1
                if whole and count == self.columns:
                    self.split(line, size)
                    self.convert(line, numbers + row * self.columns)
            if not whole:
                values[row] = NAN
                faults.append((row, -1, str(count)))
                continue
            for column, word in wrong or ():
                faults.append((row, column, word))
            if self.has_text:
                for column in texts:
                    texts[column][row] = self.cell(line, column)
        return values, texts, faults
