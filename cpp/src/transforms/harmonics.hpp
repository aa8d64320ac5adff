// A system as a linear map from the earth's response at the harmonics of the base frequency to the
// windows: steps i, ii, vi and vii of Brodie (2015), section 4.
#pragma once

#include <array>
#include <complex>
#include <memory>
#include <utility>
#include <vector>

#include "systems/system.hpp"

namespace aem {

class RealFft;

// The first and last sample that a window takes; either may lie outside the first period.
std::pair<int, int> samples_inside(const System& system, const std::array<double, 2>& window);

// Window w is the real part of the sum over k of weights(w)[k] B(omega()[k]), where B is the
// secondary field for a time dependence of exp(i omega t).
class Harmonics {
public:
    using Spectrum = std::vector<std::complex<double>>;

    // Near the ground the field jumps by far more than is left of it soon after, and the series
    // must be `is_long` to keep the one from ringing into the other.
    Harmonics(const System& system, bool is_long);
    ~Harmonics();

    const std::vector<double>& omega() const { return omega_; }
    Spectrum weights(int window);

    // The factor on the dipole field that gives the primary: 1 for B, the peak slope for dB/dt.
    double primary_factor() const { return primary_factor_; }

private:
    const System& system_;
    std::unique_ptr<RealFft> fft_;  // null in continuous time
    std::vector<int> numbers_;      // of the harmonics that carry any signal
    std::vector<double> omega_;
    Spectrum drive_;  // waveform x filters x the choice of output
    double primary_factor_ = 1;
};

}  // namespace aem
