#include "systems/system.hpp"

#include <algorithm>
#include <cmath>

#include "common/error.hpp"
#include "common/limits.hpp"
#include "forward/loop.hpp"
#include "transforms/harmonics.hpp"

namespace aem {
namespace {

void require(bool condition, const std::string& message) {
    if (!condition) throw InputError(message);
}

bool within(double value, double low, double high) { return value >= low && value <= high; }

template <class Values>
bool all_finite(const Values& values) {
    return std::all_of(values.begin(), values.end(), [](double v) { return std::isfinite(v); });
}

void validate_waveform(const System& s) {
    const auto& w = s.waveform;
    require(within(static_cast<double>(w.size()), 2, kMaxWaveformSamples),
            "the waveform has " + std::to_string(w.size()) + " points; give from 2 to " +
                std::to_string(kMaxWaveformSamples) + " rows of time and current");
    const double period = 1 / s.base_frequency;
    for (std::size_t i = 0; i < w.size(); ++i) {
        if (all_finite(w[i]) && (i == 0 || w[i][0] >= w[i - 1][0])) continue;
        throw InputError("waveform point " + std::to_string(i + 1) + " (time " + to_text(w[i][0]) +
                         ") is not finite or goes back in time; put the rows in order of time");
    }
    require(std::any_of(w.begin(), w.end(), [](const auto& point) { return point[1] != 0; }),
            "the waveform is zero throughout; give the current as a fraction of its peak");
    // A digitised waveform often stops one sample short.
    const double span = w.back()[0] - w.front()[0];
    const double slack = std::max(0.002 * period, s.sample_rate > 0 ? 1 / s.sample_rate : 0.0);
    require(span >= period / 2 - slack,
            "the waveform covers " + to_text(span) + " s, less than the half period of " +
                to_text(period / 2) + " s; add a last point at " +
                to_text(w.front()[0] + period / 2) + " s, or correct the base frequency");
    require(std::max(std::abs(w.front()[0]), std::abs(w.back()[0])) <= 4 * period,
            "the waveform's times run from " + to_text(w.front()[0]) + " to " +
                to_text(w.back()[0]) + ", far beyond the period of " + to_text(period) +
                " s; give them in seconds, or correct the base frequency");
}

void validate_windows(const System& s) {
    require(within(static_cast<double>(s.windows.size()), 1, kMaxWindows),
            "the system has " + std::to_string(s.windows.size()) + " windows; give from 1 to " +
                std::to_string(kMaxWindows));
    const double period = 1 / s.base_frequency;
    for (std::size_t i = 0; i < s.windows.size(); ++i) {
        const auto [start, end] = s.windows[i];
        const std::string window = "window " + std::to_string(i + 1) + " (" + to_text(start) +
                                   " to " + to_text(end) + " s) ";
        require(end > start, window + "must end after it starts");
        require(start >= -2 * period && end <= 2 * period && end - start <= period,
                window + "lies beyond the period of " + to_text(period) +
                    " s; give times in seconds, or correct the base frequency");
        if (s.sample_rate > 0) {
            const auto [first, last] = samples_inside(s, s.windows[i]);
            require(last >= first, window + "holds no sample at " + to_text(s.sample_rate) +
                                       " Hz; raise the waveform's digitising frequency");
        }
    }
}

void validate_pairs(const System& s) {
    require(s.rows() <= kMaxWindows, "the system has " + std::to_string(s.rows()) +
                                         " coil pairs; the limit is " +
                                         std::to_string(kMaxWindows));
    for (int i = 0; i < s.rows(); ++i) {
        const CoilPair& pair = s.pairs[i];
        const std::string name = " of coil pair " + std::to_string(i + 1) + " is ";
        require(within(pair.frequency, 1e-3, 1e7),
                "the frequency" + name + to_text(pair.frequency) + "; give 0.001 to 1e7 Hz");
        require(within(pair.separation, kLeastDistance, kMaxLength),
                "the separation" + name + to_text(pair.separation) + "; give at least " +
                    to_text(kLeastDistance) + " m");
        require(within(pair.axis, 0, 2), "the orientation" + name + "not known");
        require(within(pair.gain, 1e-6, 1e6) && std::isfinite(pair.phase) && all_finite(pair.bias),
                "the calibration" + name + "wrong; give a positive gain, and numbers for the rest");
    }
}

bool sides_cross(const Vertices& v) {
    const auto turn = [](const auto& a, const auto& b, const auto& c) {
        return (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0]);
    };
    for (std::size_t i = 0; i < v.size(); ++i) {
        for (std::size_t j = 0; j < i; ++j) {
            const auto &a = v[i], &b = v[(i + 1) % v.size()], &c = v[j], &d = v[j + 1];
            if (turn(a, b, c) * turn(a, b, d) < -1e-12 && turn(c, d, a) * turn(c, d, b) < -1e-12)
                return true;
        }
    }
    return false;
}

void validate_loop(const System& s) {
    const Vertices& v = s.loop_vertices;
    require(within(s.loop_radius, 0, kMaxLength),
            "the loop radius is " + to_text(s.loop_radius) + "; give metres, or 0 for a dipole");
    require(!s.is_coincident || s.loop_radius > 0 || !v.empty(),
            "a coincident loop needs a size; give its vertices or its radius");
    if (v.empty()) return;
    require(within(static_cast<double>(v.size()), 3, kMaxVertices),
            "the loop has " + std::to_string(v.size()) + " vertices; give 3 to " +
                std::to_string(kMaxVertices));
    for (const auto& [x, y] : v)
        require(std::hypot(x, y) <= kMaxLength, "a vertex of the loop is not finite; give metres");
    require(!sides_cross(v), "the loop's sides cross; give its vertices in order round it");
    require(std::abs(signed_area(v)) > 1e-6, "the loop has no area; give its vertices in metres");
}

}  // namespace

void validate(const System& s) {
    if (!s.pairs.empty()) return validate_pairs(s);
    require(within(s.base_frequency, 1e-3, 1e6),
            "the base frequency is " + to_text(s.base_frequency) + "; give 0.001 to 1e6 Hz");
    require(s.sample_rate == 0 || within(s.sample_rate / s.base_frequency, 16, kMaxWaveformSamples),
            "a digitising frequency of " + to_text(s.sample_rate) + " Hz gives " +
                to_text(s.sample_rate / s.base_frequency) +
                " samples a period; the limits are 16 and " + std::to_string(kMaxWaveformSamples));
    validate_waveform(s);
    validate_windows(s);
    for (const auto& filter : s.filters) {
        require(within(filter.cutoff, 1e-3, 1e15) && within(filter.order, 0, 32),
                "a low-pass filter has a cut-off of " + to_text(filter.cutoff) + " Hz and order " +
                    to_text(filter.order) + "; give a positive cut-off and an order of 0 to 32");
        require(!filter.butterworth || filter.order == std::round(filter.order),
                "a Butterworth filter's order must be a whole number");
    }
    require(std::isfinite(s.moment) && s.moment != 0,
            "the moment (turns x peak current x area) is " + to_text(s.moment) +
                "; it must be finite and not zero");
    validate_loop(s);
    require(all_finite(s.scale) && all_finite(s.receiver_shift) && all_finite(s.reference_geometry),
            "the output scaling, receiver position and reference geometry must be finite");
    const auto& g = s.reference_geometry;
    require(s.normalisation == Normalisation::kNone || g[kTxRxDx] != 0 || g[kTxRxDy] != 0 ||
                g[kTxRxDz] != 0,
            "ppm data need a reference geometry with the receiver away from the transmitter; "
            "give its txrx_dx and txrx_dz");
}

}  // namespace aem
