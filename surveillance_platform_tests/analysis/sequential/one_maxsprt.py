"""MaxSPRT's p-value and critical value for a single pair."""

import numpy as np

from surveillance_platform.analysis.sequential.maxsprt import NO_BIAS, critical_values, p_values


def p_value(looks, ratio, null=NO_BIAS):
    return float(p_values(looks, np.array([ratio]), np.array([null], float))[0])


def critical_value(looks, alpha=0.05, null=NO_BIAS):
    return float(critical_values(looks, np.array([alpha]), np.array([null], float))[0])
