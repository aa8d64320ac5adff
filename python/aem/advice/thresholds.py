"""The numbers on which advice rests.

Unless a comment gives another source, each was chosen by trial on the public and synthetic surveys
of the tests. A misfit here is the median over the soundings of a trial fit.
"""

FOOT = 0.3048  # m, by definition
TOWED = 30.0  # m; a receiver that is further behind hangs in a bird of its own
HIGHEST_LOOP, HIGHEST_AIRCRAFT = 100.0, 250.0  # m at which a hung loop, or a fixed wing, is flown
LEAST_PERCENT = 0.1  # of noise; less was probably meant as a fraction

# A trial fit of a job.
TRIED = 9  # soundings
PATIENT_ITERATIONS = 60
NEEDS_ITERATIONS = 1.5  # the factor by which more iterations must lower the misfit
UNFITTED = 10.0  # times the target misfit; the job must then hold a mistake
OVERFITTED = 0.1  # times the target misfit
LEAST_SIGNAL = 3.0  # times the noise, in a typical sounding's best window

# A wrong sign or power of ten.
SCALE_NOISE = 0.05  # of the data; it replaces the job's own, which may be in the wrong units too
WEAKEST_SHARE = 0.35  # of a decay's windows, which are left out as the noisiest
NEEDS_EXPLAINING = 3.0  # a misfit above this calls for an explanation,
EXPLAINED = 4.0  # and a factor gives one if it fits this many times better
AS_GOOD_AS_ANY = 1.2  # a misfit, below which no factor is preferred for its fit

# The windows' times.
WELL_TIMED, MISTIMED = 1.3, 2.0  # factors by which a shift of the windows lowers the misfit,
RETIMED = 5.0  # and times the target, to which it must

# Single soundings.
SUSPECTS = 60  # the soundings least like those beside them, which are inverted
RUNNING_MEDIAN = 7  # soundings
REVERSED = 5.0  # standard deviations, of all of a decay's reversed gates together
POLARISED_TRIED = 12  # of the most reversed soundings; and as many from all over the survey
POLARISED_FIT = 2.0  # times the target misfit, which chargeable ground must reach
LEAST_POLARISED = 3  # soundings, as one or two may be couplings


def is_unfitted(misfit: float, target: float) -> bool:
    return misfit > UNFITTED * max(target, 1)


def is_too_high(height: float, txrx_dx: float) -> bool:
    """Whether a typical height is more than such a system is flown at, as if it were in feet."""
    return height > (HIGHEST_AIRCRAFT if abs(txrx_dx) > TOWED else HIGHEST_LOOP)
