# cython: language_level=3
"""Calls the library from Cython, without the GIL."""

import os

import numpy as np

from aem cimport capi


def over_halfspace(path, double conductivity, double height):
    """Z in each window of a .stm system, for a receiver at the transmitter."""
    cdef capi.aem_system* system
    cdef capi.aem_error error
    cdef capi.aem_status status
    cdef double[::1] geometry = np.zeros(capi.AEM_GEOMETRY_SIZE)
    cdef double[:, ::1] field
    geometry[<int>capi.AEM_TX_HEIGHT] = height
    if capi.aem_system_read(os.fsencode(path), &system, &error):
        raise ValueError(error.message.decode())
    try:
        field = np.empty((3, capi.aem_system_window_count(system)))
        with nogil:
            status = capi.aem_forward(
                system, 1, 1, &conductivity, NULL, &geometry[0], NULL, &field[0, 0], 1, &error)
    finally:
        capi.aem_system_free(system)
    if status:
        raise ValueError(error.message.decode())
    return np.asarray(field[2])
