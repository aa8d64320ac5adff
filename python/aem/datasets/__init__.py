"""Surveys to try things on. The names in `__all__` are public."""

from aem.datasets.demo import demo_folder, demo_posterior, demo_result, demo_survey
from aem.datasets.real import real_survey

__all__ = ["demo_folder", "demo_posterior", "demo_result", "demo_survey", "real_survey"]
