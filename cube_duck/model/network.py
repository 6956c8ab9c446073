"""Evaluate the paper's univariate CDF, which is a monotone network of depth 2 and width 3.

One column has one network per component, evaluated side by side. The arithmetic is written once
for numpy and torch, so that the function that estimates is the function that was trained.
"""

from __future__ import annotations

from types import ModuleType
from typing import Any

Array = Any  # a numpy array or a torch tensor

# Rows of the parameter matrix. Weights are stored as logarithms and gates before their tanh, so
# any real numbers make an increasing function.
INPUT_LOG_WEIGHTS = slice(0, 3)
INPUT_BIASES = slice(3, 6)
INPUT_GATES = slice(6, 9)
HIDDEN_LOG_WEIGHTS = slice(9, 18)
HIDDEN_BIASES = slice(18, 21)
HIDDEN_GATES = slice(21, 24)
OUTPUT_LOG_WEIGHTS = slice(24, 27)
OUTPUT_BIAS = 27
PARAMETER_COUNT = 28


def cdf_logits(xp: ModuleType, parameters: Array, inputs: Array) -> Array:
    """Return the logit of each component's CDF.

    Args:
        xp: `numpy` or `torch`.
        parameters: [PARAMETER_COUNT, components].
        inputs: [points, components], already centred and scaled.

    Returns:
        [points, components], increasing in `inputs`.
    """
    p = parameters[:, None, :]
    hidden = xp.exp(p[INPUT_LOG_WEIGHTS]) * inputs + p[INPUT_BIASES]
    hidden = hidden + xp.tanh(p[INPUT_GATES]) * xp.tanh(hidden)
    weights = xp.exp(p[HIDDEN_LOG_WEIGHTS])
    first, second, third = hidden
    hidden = p[HIDDEN_BIASES] + weights[:3] * first + weights[3:6] * second + weights[6:] * third
    hidden = hidden + xp.tanh(p[HIDDEN_GATES]) * xp.tanh(hidden)
    return (xp.exp(p[OUTPUT_LOG_WEIGHTS]) * hidden).sum(0) + p[OUTPUT_BIAS]
