"""What a row may ask of its neighbours, and how answers from different shards add up."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gk_beam.kernels.arrays import Ints, Mask
from gk_beam.kernels.pairs.matches import NO_MATCH, Contest
from gk_beam.neighbours.members import Members

LEAST_LIKENESS = 0.01  # to compete; with no floor, one lucky row beats thousands of unrelated ones
SOFT_RACE = Contest(1.0, -2 * math.log(LEAST_LIKENESS))
HARD_RACE = Contest(0.0, 1 + 1e-12)  # sigma is the distance; a pair exactly that far apart competes, however it rounds
NEAREST = Contest()
CHECK_TOLERANCE = 0.05  # a checked density is right if it is this near the exact one

Answers = NDArray[np.void]  # a record a target: its `density`, or the `cost` and `winner` of its match, or all three


@dataclass(frozen=True)
class Question:
    sigma: float
    density: bool = False
    contest: Contest | None = None

    def unanswered(self, targets: Members) -> Answers:
        """What the targets know before they have looked."""
        fields = [("density", "f8")] * self.density + [("cost", "f8"), ("winner", "i8")] * bool(self.contest)
        answers = np.zeros(len(targets), fields)
        if targets.bonus is not None and targets.order is not None:
            answers["cost"], answers["winner"] = -targets.bonus, np.where(targets.weights > 0, targets.order, NO_MATCH)
        return answers

    def add(self, answers: Answers, rows: Ints, part: Answers) -> None:
        """No row may be named twice."""
        if self.density:
            answers["density"][rows] += part["density"]
        if self.contest:
            costs, winners = answers["cost"][rows], answers["winner"][rows]
            better = (part["cost"] < costs) | ((part["cost"] == costs) & (part["winner"] < winners))
            for name in ("cost", "winner"):
                answers[name][rows[better]] = part[name][better]

    def agree(self, targets: Members, found: Answers, exact: Answers) -> Mask:
        """Whose density is near enough; or else, who wins or loses as they should."""
        right: Any
        if self.density:
            right = np.abs(found["density"] - exact["density"]) <= CHECK_TOLERANCE * exact["density"]
        else:
            own = self.unanswered(targets)["cost"]
            right = (found["cost"] < own) == (exact["cost"] < own)
        return np.asarray(right)
