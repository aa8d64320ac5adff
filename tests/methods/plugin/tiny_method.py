"""A whole method from outside the package: each sounding's data, averaged and scaled."""

import os
import signal

import numpy as np

from aem._options import Options, option
from aem.inversion.variables import status_variables
from aem.methods.contract import BlockwiseInversion, Method
from aem.survey.result import variable


class Averaging(Options):
    factor: float = option(1.0, above=0)
    """What the mean is multiplied by."""


class Mean(BlockwiseInversion):
    def describe(self):
        return [("Factor", f"{self.task.options.factor:g}")]

    def solvers(self, context):
        return [
            MeanOfBlock(self.task.options.factor, index) for index in range(len(context.blocks))
        ]


class MeanOfBlock:
    def __init__(self, factor, index):
        self.factor, self.index = factor, index

    def solve(self, problem, reasons):
        if str(self.index) == os.environ.get("KILL_AT_BLOCK"):
            os.kill(os.getpid(), signal.SIGKILL)
        zeros = np.zeros(len(problem))
        return status_variables(zeros, reasons) | {
            "mean": variable("sounding", self.factor * problem.observed.mean(axis=1), "mean"),
            "misfit": variable("sounding", zeros, "none"),
            "process": variable("sounding", zeros + os.getpid(), "that worked it out"),
        }


METHOD = Method("mean", "the mean of the data", "tiny_method:Mean", Averaging, "averaging")
