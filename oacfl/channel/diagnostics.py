"""Error counts that only a simulator can keep, because it knows what was sent."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core.functions import Function, Values, results_differ
from oacfl.core.histograms import as_counts
from oacfl.schemes import Detected, Scheme


class Diagnostics:
    """Running totals over everything that a simulated channel has carried.

    Attributes:
        symbols: The histograms, sums or signs that were detected.
        histogram_errors: Those of them that were wrong.
        trials: The results that were computed, by function name.
        errors: Those of them that were wrong. A wrong histogram often gives the right result.
    """

    def __init__(self) -> None:
        self.symbols = 0
        self.histogram_errors = 0
        self.trials: Counter[str] = Counter()
        self.errors: Counter[str] = Counter()
        self._lock = Lock()

    def cer(self, function: str) -> float:
        """The computation error rate of the function with this name."""
        if not self.trials[function]:
            raise ValueError(f"{function!r} has not been computed over this channel")
        return self.errors[function] / self.trials[function]

    def record(
        self,
        truth: Detected,
        first: int,
        histograms: Detected,
        functions: Sequence[Function],
        alphabet: Values,
        evaluate: Callable[[Function, Detected, NDArray[Any]], Values] | None = None,
    ) -> list[int]:
        """Compare `histograms` with the rows of `truth` from `first` on; see `Audit`.

        `evaluate(function, detected, their rows in truth)` takes the place of the function's own.
        """
        from oacfl.core.reductions import differing_rows  # loads numba

        truth = truth[first : first + len(histograms)]
        if histograms.shape != truth.shape:
            raise ValueError(
                f"what was detected has shape {histograms.shape}, but what was sent from row "
                f"{first} on has shape {truth.shape}"
            )
        if truth.ndim == 2:
            wrong = differing_rows(as_counts(histograms), np.ascontiguousarray(truth))
        else:
            wrong = np.flatnonzero(histograms != truth)

        pair = histograms.take(wrong, axis=0), truth.take(wrong, axis=0).astype(histograms.dtype)

        def count(function: Function) -> int:
            got, expected = (
                evaluate(function, rows, first + wrong)
                if evaluate
                else function.evaluate(rows, alphabet)
                for rows in pair
            )
            return int(np.count_nonzero(results_differ(function, got, expected, alphabet)))

        counts = [count(function) if len(wrong) else 0 for function in functions]
        with self._lock:
            self.symbols += len(histograms)
            self.histogram_errors += len(wrong)
            for function, errors in zip(functions, counts, strict=True):
                self.trials[function.name] += len(histograms)
                self.errors[function.name] += errors
        return counts

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=Lock())


@dataclass(frozen=True)
class Auditor:
    """The `Audit` of a simulated block.

    Attributes:
        truth: What a perfect detector would have found, with a row for each symbol.
        senders: How many nodes sent in each burst.
    """

    diagnostics: Diagnostics
    scheme: Scheme
    truth: Detected
    senders: NDArray[np.intp]
    burst_length: int

    def __call__(
        self, first: int, histograms: Detected, functions: Sequence[Function], alphabet: Values
    ) -> list[int]:
        def evaluate(function: Function, detected: Detected, rows: NDArray[Any]) -> Values:
            senders = self.senders[rows // self.burst_length]
            return self.scheme.evaluate(function, detected, alphabet, senders)

        return self.diagnostics.record(self.truth, first, histograms, functions, alphabet, evaluate)

    def against(self, truth: Detected, senders: NDArray[np.intp], burst_length: int) -> "Auditor":
        return replace(self, truth=truth, senders=senders, burst_length=burst_length)
