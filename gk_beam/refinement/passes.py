"""What the second and third passes compute, for any kind of result."""

import abc
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.neighbours.cell_shards import CellPartitioner
from gk_beam.sketches.sampling.candidates import Candidates, CandidateSample, CandidateSampler, check_weight
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.spectrum import Spectrum

_FINAL_METHODS = ("exact", "cells", "candidates")


def could_improve(method: str) -> bool:
    """Whether another pass could narrow an estimate made by this method. The final methods have used every point."""
    return method not in _FINAL_METHODS


class Measurement(NamedTuple):
    """The third pass: sums over the points, for each candidate. The sums of different batches add up."""

    measure: Callable[[Sequence[Candidates], Coords, Floats], Floats]
    candidates: Sequence[Candidates]

    def sums(self, coords: Coords, weights: Floats) -> Floats:
        """The last entry is the batch's weight, to check that this pass saw what the first did."""
        return np.append(self.measure(self.candidates, coords, weights), weights.sum())


class Refinement(abc.ABC):
    """A result that awaits further passes over one or two groups of points.

    The second pass gives each batch of a group to that group's plan. A `CellPartitioner` needs no third pass: its cells
    are shuffled, and give the spectra (distributions of density) that `finish` takes. The samples of a
    `CandidateSampler` are merged and given to `plan_measurement`, which says what the third pass sums.

    Attributes:
        key: What the result belongs to.
        settings: Those of the first pass.
        first: The result of the first pass, if that was worth computing.
        plans: What the second pass does with each group that must be read again.
        weights: Each such group's total weight in the first pass, which the others must find too.
    """

    def __init__(self, key: Any, settings: Settings, first: Any) -> None:
        self.key, self.settings, self.first = key, settings, first
        self.plans: dict[Hashable, CellPartitioner | CandidateSampler] = {}
        self.weights: dict[Hashable, float] = {}

    def plan_measurement(self, samples: Mapping[Hashable, CandidateSample]) -> Measurement:
        """Turns the second pass's samples, by group, into the third pass's plan."""
        candidates = {}
        for group, plan in self.plans.items():
            if isinstance(plan, CandidateSampler):
                if group not in samples:
                    check_weight(self.weights[group], 0.0)
                candidates[group] = samples[group].finish(plan)
                check_weight(self.weights[group], candidates[group].totals[0])
        return self._measurement(candidates)

    def finish(self, measurement: Measurement, sums: Mapping[Hashable, Floats], spectra: Iterable[Spectrum]) -> Any:
        """Returns the result, given the third pass's sums by group, or the spectra of the cells."""
        if parts := list(spectra):
            spectrum = Spectrum.concatenate(parts)
            check_weight(sum(self.weights.values()), float(spectrum.weights.sum()))
            return self._from_spectrum(spectrum)
        for group, weight in self.weights.items():
            check_weight(weight, sums[group][-1] if group in sums else 0.0)
        return self._from_sums(measurement.candidates, {group: each[:-1] for group, each in sums.items()})

    @abc.abstractmethod
    def _measurement(self, candidates: Mapping[Hashable, Candidates]) -> Measurement: ...

    @abc.abstractmethod
    def _from_sums(self, candidates: Sequence[Candidates], sums: Mapping[Hashable, Floats]) -> Any: ...

    def _from_spectrum(self, spectrum: Spectrum) -> Any:
        raise NotImplementedError  # only a refinement whose plan is a CellPartitioner gets here
