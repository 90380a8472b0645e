"""Noticing that a system has changed, and starting to learn it afresh."""

from skid.change._cusum import CusumDetector
from skid.change._likelihood_ratio import LikelihoodRatioDetector
from skid.change._reset import ChangePointReset

__all__ = ["ChangePointReset", "CusumDetector", "LikelihoodRatioDetector"]
