#include "forward/polarisation.hpp"

#include <algorithm>
#include <cmath>

#include "common/error.hpp"
#include "common/limits.hpp"
#include "simd/kernels.hpp"

namespace aem {
namespace {

using simd::kPi;

constexpr double kLongestTime = 1e6;  // s
constexpr double kMostSolvedChargeability = 0.95;

// (1 - a) / (1 + a)
double contrast(double chargeability) {
    const double a = std::sqrt(1 - chargeability);
    return (1 - a) / (1 + a);
}

// Over all z whose argument is this.
double peak_phase(double contrast, double argument) {
    return 2 * std::atan(contrast * std::tan(argument / 2));
}

}  // namespace

std::string polarisation_problem(const Polarisation& earth, int layers) {
    for (int i = 0; earth.chargeability && i < layers; ++i) {
        const auto wrong = [i](const char* name, double value, const std::string& range) {
            return std::string("the ") + name + " of layer " + std::to_string(i + 1) + " is " +
                   to_text(value) + "; it must be " + range;
        };
        const double m = earth.chargeability[i], tau = earth.time_constant[i];
        const double c = earth.exponent[i];
        if (!(m >= 0 && m <= kMaxChargeability))
            return wrong("chargeability", m, "a fraction, from 0 to " + to_text(kMaxChargeability));
        if (!(tau >= 0 && tau <= kLongestTime) || (tau == 0 && m > 0))
            return wrong("time constant", tau, "in seconds, and above 0");
        if (!(c >= 0 && c <= 1) || (c == 0 && m > 0))
            return wrong("exponent", c, "above 0 and at most 1");
    }
    return {};
}

double greatest_phase(const Polarisation& earth, int layers) {
    double phase = 0;
    for (int i = 0; earth.chargeability && i < layers; ++i)
        if (const double m = earth.chargeability[i]; m > 0)
            phase = std::max(phase, peak_phase(contrast(m), earth.exponent[i] * kPi / 2));
    return phase;
}

double decay_sector(const Polarisation& earth, int layers) {
    // The field is singular where s sigma(s) is real and negative. For s at an angle to the
    // negative axis, that needs a phase as great as the angle.
    double sector = 0;
    for (int i = 0; earth.chargeability && i < layers; ++i) {
        if (earth.chargeability[i] == 0) continue;
        const double k = contrast(earth.chargeability[i]), c = earth.exponent[i];
        const auto is_within = [&](double angle) {
            return peak_phase(k, c * (kPi - angle)) > angle;
        };
        if (!is_within(sector)) continue;
        double beyond = kPi / 2;
        for (int halving = 0; halving < 8; ++halving) {
            const double middle = (sector + beyond) / 2;
            (is_within(middle) ? sector : beyond) = middle;
        }
        sector = beyond;
    }
    return sector;
}

Dispersion DispersionLaw::operator()(double m, double time_constant, double exponent) {
    if (time_constant == 0 || exponent == 0) return {1.0, 0.0, 0.0, 0.0};
    if (time_constant != time_constant_ || exponent != exponent_) {
        if (exponent != exponent_) turn_ = std::polar(1.0, exponent * kPi / 2);
        logarithm_ = {std::log(omega_ * time_constant), kPi / 2};
        z_ = std::exp(exponent * logarithm_.real()) * turn_;
        time_constant_ = time_constant;
        exponent_ = exponent;
    }
    const std::complex<double> divisor = 1.0 + (1 - m) * z_;
    const std::complex<double> inverse = std::conj(divisor) / std::norm(divisor);
    const std::complex<double> share = z_ * inverse, factor = 1.0 + m * share;
    const std::complex<double> by_log_z = m * share * inverse;
    return {factor, factor * share, by_log_z * (exponent / time_constant), by_log_z * logarithm_};
}

FromPhase::FromPhase(double phase, double phase_time_constant, double exponent) {
    const double argument = exponent * kPi / 2, half = std::tan(phase / 2);
    const double wanted = half / std::tan(argument / 2);
    const double excess = 1 + std::pow(wanted / contrast(kMostSolvedChargeability), 8);
    const double easing = std::pow(excess, -0.125), k = easing * wanted, a = (1 - k) / (1 + k);
    chargeability = 1 - a * a;
    time_by_phase_time = std::pow(a, -1 / exponent);
    time_constant = phase_time_constant * time_by_phase_time;
    eased_phase = peak_phase(k, argument);

    // The derivatives of ln a.
    const double by_wanted = -2 / (1 - k * k) * easing / excess;
    const double by_phase = by_wanted * (1 + half * half) / (2 * std::tan(argument / 2));
    const double by_exponent = -by_wanted * wanted * kPi / (2 * std::sin(argument));
    chargeability_by_phase = -2 * a * a * by_phase;
    chargeability_by_exponent = -2 * a * a * by_exponent;
    time_by_phase = -time_constant / exponent * by_phase;
    time_by_exponent = time_constant / exponent * (std::log(a) / exponent - by_exponent);
}

}  // namespace aem
