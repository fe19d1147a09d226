"""Gaussian process regression with a mean of zero, with bounds on every answer."""

from ._gp.condition import posterior
from ._gp.likelihood import log_marginal_likelihood
from ._gp.posterior import Posterior
from ._gp.predict import most_uncertain, predictive_mean, predictive_variance

__all__ = [
    "Posterior",
    "log_marginal_likelihood",
    "most_uncertain",
    "posterior",
    "predictive_mean",
    "predictive_variance",
]
