"""Infection and recovery rates, learned from the course of an epidemic."""

from skid.epidemics._equations import local_reproduction_numbers, sir_regressors, sis_regressors
from skid.epidemics._sir import NetworkSIR
from skid.epidemics._sis import SIS

__all__ = ["SIS", "NetworkSIR", "local_reproduction_numbers", "sir_regressors", "sis_regressors"]
