"""From raw samples to range profiles, which are all that the likelihood needs."""

from mrblat.models.signals.reduction.reducer import Reducer, reduce_recording, reduce_with_doubts, warn_of

__all__ = ["Reducer", "reduce_recording", "reduce_with_doubts", "warn_of"]
