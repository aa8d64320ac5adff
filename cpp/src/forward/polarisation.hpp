// Induced polarisation: a conductivity that depends on the frequency (Pelton et al. 1978).
//
// With z = (i omega tau)^c, the conductivity is sigma0 (1 + m z / (1 + (1 - m) z)). It rises from
// sigma0 at DC to sigma0 / (1 - m). Below, a is sqrt(1 - m).
#pragma once

#include <complex>
#include <cstddef>
#include <string>

namespace aem {

// Each is [layers]; or all are null, for an earth that has none.
struct Polarisation {
    const double* chargeability = nullptr;  // m
    const double* time_constant = nullptr;  // tau, s
    const double* exponent = nullptr;       // c

    Polarisation operator+(std::size_t layers) const {
        if (!chargeability) return {};
        return {chargeability + layers, time_constant + layers, exponent + layers};
    }
};

// Why it cannot be modelled; empty if it can.
std::string polarisation_problem(const Polarisation& earth, int layers);

// Radians: the greatest phase of any layer's conductivity, at any frequency.
double greatest_phase(const Polarisation& earth, int layers);

// Chargeable ground rings: its decay rates are complex. This bounds their argument, in radians.
double decay_sector(const Polarisation& earth, int layers);

// One layer's conductivity over sigma0 at one frequency, and the derivatives of that.
struct Dispersion {
    std::complex<double> factor, by_chargeability, by_time_constant, by_exponent;
};

// Layers often share their time constant and exponent, and with them z, which is costly.
class DispersionLaw {
public:
    explicit DispersionLaw(double omega) : omega_(omega) {}
    Dispersion operator()(double chargeability, double time_constant, double exponent);

private:
    double omega_, time_constant_ = 0, exponent_ = 0;
    std::complex<double> z_, turn_, logarithm_;  // z, i^c and ln(i omega tau)
};

// Pelton's parameters from the maximum phase angle's (Fiandaca et al. 2018), which the data tell
// apart far better: the greatest phase, the time constant at which it occurs, and the exponent.
//
// Not every phase can be had with every exponent. So that a search meets no wall, the phase is
// eased towards that of a chargeability of 0.95; up to 0.7 it changes by under 0.1%.
struct FromPhase {
    FromPhase(double phase, double phase_time_constant, double exponent);  // radians, s

    double chargeability, time_constant, eased_phase;
    double chargeability_by_phase, chargeability_by_exponent;
    double time_by_phase, time_by_phase_time, time_by_exponent;
};

}  // namespace aem
