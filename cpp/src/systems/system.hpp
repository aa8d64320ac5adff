#pragma once

#include <array>
#include <string>
#include <vector>

#include "forward/geometry.hpp"

namespace aem {

enum class Weighting { kBoxcar, kAreaUnderCurve, kLinearTaper };

// kDbDt is the physical derivative: Z is negative after a positive current turns off. kB is minus
// the physical secondary field, so that it adds to the primary field of a current of +1 while a
// square wave's current is -1.
enum class Output { kB, kDbDt };

enum class Normalisation { kNone, kPpm, kPpmPeakToPeak };

struct LowPassFilter {
    double cutoff = 0;  // Hz
    double order = 1;
    bool butterworth = false;  // otherwise 1 / (1 + i f / cutoff)^order
};

// A transmitter's waveform and a receiver's windows: all that stays the same along a survey.
struct System {
    std::string name;
    double base_frequency = 0;  // Hz

    // Rows of time (s) and current (as a fraction of the peak), joined by straight lines. They
    // cover at least half a period; what they do not cover is the negative of half a period before.
    std::vector<std::array<double, 2>> waveform;
    bool waveform_is_derivative = false;

    // Hz. The waveform is sampled from t = 0 and a window averages the samples inside it.
    // Zero means continuous time.
    double sample_rate = 0;

    std::vector<std::array<double, 2>> windows;  // start and end, s
    Weighting weighting = Weighting::kBoxcar;
    std::vector<LowPassFilter> filters;

    double moment = 1;            // A m^2 at a current of 1
    double loop_radius = 0;       // m; zero for a dipole
    Vector3 receiver_shift{};     // m, added to the geometry's receiver position
    bool has_own_height = false;  // a sounding may give it a height offset

    Output output = Output::kDbDt;
    Vector3 scale{1, 1, 1};  // on X, Y and Z
    Normalisation normalisation = Normalisation::kNone;
    Geometry reference_geometry{};  // for the normalisation
};

// Throws InputError unless the system can be modelled.
void validate(const System& system);

}  // namespace aem
