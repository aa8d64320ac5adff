// Folds waveform, filters, inverse FFT and windows into one small matrix a system.
//
// The response of any conductor is a sum of relaxations i w / (i w + x) with decay rates x > 0. A
// row of the matrix is therefore right for every earth if it is right for every x. Each row is
// fitted, by least squares, to the exact windowed response over all decay rates. That needs the
// earth at about 20 frequencies, where a spline through the spectrum needs about 35 and is less
// accurate. The fewest frequencies that reach a fixed tolerance are used, and several systems share
// them, so the second moment of a dual-moment system costs almost nothing.
//
// A chargeable earth also has complex rates, within a sector about the real axis. The error is
// analytic in the rate, so it is greatest on the sector's edge, and the rows are fitted there.
#pragma once

#include <optional>
#include <vector>

#include "systems/system.hpp"

namespace aem {

struct WindowOperator {
    std::vector<double> omega;  // rad/s, rising

    // For each system, [window][part] row-major: it acts on the real and imaginary parts of the
    // secondary field at each frequency in turn.
    std::vector<std::vector<double>> matrices;

    std::vector<double> primary_factors;  // for each system; see Harmonics
};

// `tolerance` is the worst error at any one decay rate, as a fraction of the smallest signal that
// can come with that rate. Errors at different rates cancel, so an earth's response is some ten
// times better. `sector` is in radians. Nothing is returned if a few hundred frequencies do not
// reach the tolerance, or 72 for real rates. `is_long` is as for Harmonics.
std::optional<WindowOperator> fold_windows(const std::vector<System>& systems, double tolerance,
                                           double sector = 0, bool is_long = false);

}  // namespace aem
