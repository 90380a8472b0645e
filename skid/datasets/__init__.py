"""Simulated systems that come with their ground truth, and two small real series."""

from skid.datasets._armax import make_armax
from skid.datasets._epidemics import make_sir_network, make_sis
from skid.datasets._expar import make_expar
from skid.datasets._real import load_nile, load_sunspots

__all__ = ["load_nile", "load_sunspots", "make_armax", "make_expar", "make_sir_network", "make_sis"]
