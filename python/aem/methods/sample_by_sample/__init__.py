"""Sample-by-sample inversion (Brodie 2015): each sounding alone."""

from aem.methods.contract import Method

METHOD = Method(
    "sbs",
    "sample by sample",
    f"{__name__}.inversion:EachAlone",
    accepts=("regularisation", "covariance", "polarisation", "surveys"),
)
