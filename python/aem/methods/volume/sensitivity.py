"""How the windows change with each cell's conductivity.

By reciprocity, the field at a frequency changes by -s u_receiver' dM u_transmitter.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from aem._arrays import Floats
from aem.methods.volume.coils import Coils
from aem.methods.volume.krylov import Reduced
from aem.methods.volume.maxwell import Maxwell
from aem.survey.result import block_slices

_EDGES_AT_ONCE = 512  # whose spectra stay in the processor's cache


class Sensitivity:
    def __init__(self, maxwell: Maxwell, coils: Coils) -> None:
        edges = maxwell.in_ground
        by_cell = maxwell.edges.mass_by_cell[edges][:, maxwell.is_ground]
        self._by_edge = sparse.csr_array(by_cell.T @ sparse.diags_array(1 / maxwell.mass[edges]))
        self._omega, self._channels = coils.omega, coils.channels
        self._windows = [
            np.ascontiguousarray((-1j * coils.omega * one.windows).conj()).view(float).T
            for one in coils.channels
        ]

    def __call__(self, reduced: Mapping[int, Reduced], sounding: int) -> Floats:
        """(row, cell of ground), per S/m. `reduced` is by loop."""
        vectors, mixtures = {}, {}
        for loop, one in reduced.items():
            rates = one.rates[sounding][:, None]
            mixture = one.shares[sounding] @ (rates / (rates + 1j * self._omega))
            mixtures[loop] = np.ascontiguousarray(mixture).view(float)
            vectors[loop] = np.array(
                [each[sounding] for each in one.vectors[: len(rates)]], float
            ).T
        found = [np.empty((self._by_edge.shape[1], one.shape[1])) for one in self._windows]
        for edges in block_slices(len(found[0]), _EDGES_AT_ONCE):
            spectra = {k: (vectors[k][edges] @ mixtures[k]).view(complex) for k in reduced}
            for channel, windows, out in zip(self._channels, self._windows, found, strict=True):
                product = spectra[channel.transmitter] * spectra[channel.receiver]
                np.matmul(product.view(float), windows, out=out[edges])
        return np.vstack([(self._by_edge @ one).T for one in found])
