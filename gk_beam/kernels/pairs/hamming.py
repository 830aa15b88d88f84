"""Hamming distances between binary codes of 256 bits, which are rows of four uint64."""

import numpy as np
from numpy.typing import NDArray

from gk_beam.kernels import threads
from gk_beam.kernels.arrays import Floats, Words, as_float64
from gk_beam.kernels.jit import Index, inline_kernel, kernel
from gk_beam.kernels.numba_internals import popcount

WORDS = 4
_BLOCK = 1024  # references at a time: 32 KB, which stay in the first-level cache while every query meets them
_RUN = 16  # references that are skipped together if none is near


def histograms(queries: Words, references: Words, masses: Floats, bins: int) -> Floats:
    """Returns out[i, h]: the total mass of the references at Hamming distance h from query i, for each h < `bins`."""
    out = np.zeros((len(queries), bins))
    words, masses = by_word(references), as_float64(masses)

    def scan(start: int, stop: int) -> None:
        _add_histograms(queries[start:stop], words, masses, np.empty(_BLOCK, np.uint16), out[start:stop])

    threads.parallel_for(scan, len(queries))
    return out


def by_word(codes: Words) -> Words:
    """Returns the codes as columns, which is the layout that `fill_distances` can vectorise."""
    return np.ascontiguousarray(codes.T)


@inline_kernel
def fill_distances(query: Words, words: Words, start: Index, count: Index, out: NDArray[np.uint16]) -> None:
    """Writes the distances from one code to `count` of the codes in `words`, from the index `start` on."""
    a, b, c, d = query[0], query[1], query[2], query[3]
    for k in range(np.uint64(count)):
        j = np.uint64(start) + k
        low = popcount(a ^ words[0, j]) + popcount(b ^ words[1, j])
        out[k] = low + popcount(c ^ words[2, j]) + popcount(d ^ words[3, j])


@kernel
def _add_histograms(queries: Words, words: Words, masses: Floats, distances: NDArray[np.uint16], out: Floats) -> None:
    bins = np.uint16(out.shape[1])
    for start in range(0, len(masses), _BLOCK):
        count = min(_BLOCK, len(masses) - start)
        distances[:] = bins
        for i in range(len(queries)):
            fill_distances(queries[i], words, start, count, distances)
            for run in range(np.uint64(0), np.uint64(count), np.uint64(_RUN)):
                any_near = False
                for k in range(np.uint64(_RUN)):
                    any_near |= distances[run + k] < bins
                if any_near:
                    for k in range(run, run + np.uint64(_RUN)):
                        if distances[k] < bins:
                            out[i, distances[k]] += masses[np.uint64(start) + k]
