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

// Two like coils of a frequency-domain bird. Their data are in ppm of the primary field.
struct CoilPair {
    double frequency = 0;   // Hz
    double separation = 0;  // m, along the bird
    int axis = 2;           // of both: 0 is coaxial, 1 vertical coplanar and 2 coplanar

    // The data are gain x exp(i phase) x the response + bias.
    double gain = 1, phase = 0;    // degrees
    std::array<double, 2> bias{};  // in-phase and quadrature
};

// All that stays the same along a survey: a transmitter's waveform and a receiver's windows, or
// the pairs of a frequency-domain bird.
struct System {
    std::string name;
    std::vector<CoilPair> pairs;  // if there are any, the waveform and what follows are not used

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

    double moment = 1;                                 // A m^2 at a current of 1
    double loop_radius = 0;                            // m; zero for a dipole
    std::vector<std::array<double, 2>> loop_vertices;  // m; they take the radius's place
    bool is_coincident = false;                        // the loop is also the receiver
    int survey = 0;               // systems of one survey share their soundings
    Vector3 receiver_shift{};     // m, added to the geometry's receiver position
    bool has_own_height = false;  // a sounding may give it a height offset

    Output output = Output::kDbDt;
    Vector3 scale{1, 1, 1};  // on X, Y and Z
    Normalisation normalisation = Normalisation::kNone;
    Geometry reference_geometry{};  // for the normalisation

    int components() const { return pairs.empty() ? 3 : 2; }
    int rows() const { return static_cast<int>(pairs.empty() ? windows.size() : pairs.size()); }
};

// Throws InputError unless the system can be modelled.
void validate(const System& system);

}  // namespace aem
