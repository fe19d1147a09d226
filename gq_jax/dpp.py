"""Determinantal point processes: exact samples, Markov chains and probabilities."""

from ._dpp.chain import Chain, chain
from ._dpp.exact import sample_exact
from ._dpp.marginals import expected_size, marginals
from ._dpp.probability import log_prob
from ._dpp.replay import replay
from ._dpp.results import ExactSample, Replay, Sample
from ._dpp.sample import sample

__all__ = [
    "Chain",
    "ExactSample",
    "Replay",
    "Sample",
    "chain",
    "expected_size",
    "log_prob",
    "marginals",
    "replay",
    "sample",
    "sample_exact",
]
