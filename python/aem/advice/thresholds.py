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

# Drafting: misfits. AS_GOOD_AS_ANY and NEEDS_EXPLAINING serve here too.
DRAFT_TRIED = 36  # soundings in a trial fit
FITTED = 1.5  # a draft that fits so well needs no correction
POORLY_FITTED = 2.0  # a finished draft above this is warned of
MISREAD = 6.0  # above this, the array, its units or the system must be wrong

# Drafting: ratios of two misfits.
HELPS = 1.2  # justifies one more unknown, another sign, or another time zero
FITS_ALIKE = 1.3  # within this of the best, the fit cannot choose between alternatives
CORRECTS_HEIGHT = 2.0  # justifies correcting a height that is plausible as it stands
OVERRULES = 3.0  # justifies leaving out a system or its X data, or moving its stated windows

# Drafting: how many alternatives are tried, the likeliest first.
MOST_FIELDS = 4  # for the height, or for a system's data
MOST_COMBINATIONS = 12  # of one reading for each system

# Drafting: what a field may hold.
LEAST_FILLED = 0.3  # of its values, which must not be null
LEAST_NULL = 999  # the size of an undeclared null,
NEGATIVE_NULLS, POSITIVE_NULLS = 2, 20  # which occurs more often than this
LEAST_BANDS = 4  # of an array; fewer, such as X_NAD27 and X_NAD83, are separate fields
LEAST_DECAY = 3.0  # the factor by which data fall from the early windows to the late
LOWEST_GROUND, HIGHEST_GROUND = -500.0, 7000.0  # m above sea level
MOST_HEIGHT, MOST_OFFSET = 1000.0, 300.0  # m, of the transmitter, and from it to the receiver
MOST_TILT = 30.0  # degrees, in median and in scatter; more is a heading
MOST_DEGREE_STEP = 0.01  # between records, of a coordinate in degrees
LEAST_FREQUENCY = 100.0  # Hz; a smaller number in a field's name is no frequency,
MOST_BAND_NUMBER = 19  # and one up to this only counts the bands
LEAST_PAIR_COLUMNS = 4  # that are named by frequency, in a frequency-domain survey
LEAST_WAVEFORM_ROWS = 4
SWITCHED_OFF = 0.9  # of the peak current; a waveform ends below it, unlike a list of times

# Drafting: when two things agree.
SAME_HEIGHT = 3.0  # m
SAME_PLACE = 60.0  # m, which allows for another datum
SAME_DISTANCE = 0.05  # as a share of it
SAME_FREQUENCY = 1.25  # the ratio of the nominal one in a field's name to the actual one
SAME_PRIMARY = 2.0  # the ratio of a delivered primary field to the modelled one
SAME_POWER = 0.01  # decades, between a factor and a power of 1,000

# Drafting: what hangs below the aircraft.
TOWED_BELOW = 10.0  # m; a receiver that is further from the loop's plane is below it
LEAST_CABLE, LEAST_CABLE_SHARE = 8.0, 0.2  # from an altimeter to the loop: m, and of its reading

# Drafting: noise.
NOISE_SUFFICES = 1.4  # the misfit at which the noise is raised no further,
MOST_PERCENT = 12.0  # and the percentage; a draft that needs this much is warned of
CALIBRATION_PERCENT = 2.0  # the least that allows for errors of calibration
LEAST_ERROR, MOST_ERROR_PERCENT = 1e-4, 50.0  # of delivered errors: as a share, and in percent
MOST_NEGATIVE = 0.01  # the share of delivered standard deviations that may be negative
QUIET_BY_CHANCE = 2.0  # the factor by which the quietest window may scatter less than the floor
TREND_GROWTH = 3.2  # of the scatter as its lag doubles; noise grows by 1, a smooth trend by 4


def is_unfitted(misfit: float, target: float) -> bool:
    return misfit > UNFITTED * max(target, 1)


def is_too_high(height: float, txrx_dx: float) -> bool:
    """Whether a typical height is more than such a system is flown at, as if it were in feet."""
    return height > (HIGHEST_AIRCRAFT if abs(txrx_dx) > TOWED else HIGHEST_LOOP)
