#include "transforms/harmonics.hpp"

#include <algorithm>
#include <cmath>

#include "common/error.hpp"
#include "simd/kernels.hpp"
#include "transforms/fft.hpp"

namespace aem {
namespace {

using Complex = std::complex<double>;
using Points = std::vector<std::array<double, 2>>;
using simd::kPi;

constexpr double kWindowSlack = 1e-7;  // s
// In continuous time the series reaches this many cycles across a window, if that is cheap,
constexpr double kAmpleCycles = 12, kCheapHarmonics = 1 << 19;
constexpr double kNarrowest = 0.1;  // of the quiet time; a narrower window counts as that wide
// and never fewer than this many across a window or the quiet time round it.
constexpr double kLeastCycles = 6, kMostHarmonics = 1 << 22, kLongFactor = 2.5;

int sample_count(const System& s) {
    return static_cast<int>(std::lround(s.sample_rate / s.base_frequency));
}

double sample_interval(const System& s) { return 1 / (s.base_frequency * sample_count(s)); }

// exp(i k angle) for k from 0 to `most`, as the product of entries in two short tables.
class Phasors {
public:
    Phasors(double angle, int most) : angle_(angle) {
        for (int k = 0; k < kFine; ++k) fine_.push_back(std::polar(1.0, k * angle));
        for (int k = 0; k <= most; k += kFine) coarse_.push_back(std::polar(1.0, k * angle));
    }
    Complex operator[](int k) const { return coarse_[k / kFine] * fine_[k % kFine]; }
    double sinc(int k) const { return k * angle_ < 1e-8 ? 1.0 : (*this)[k].imag() / (k * angle_); }

private:
    static constexpr int kFine = 256;
    double angle_;
    std::vector<Complex> fine_, coarse_;
};

double interpolate(const Points& points, double time) {
    const auto after = std::upper_bound(points.begin() + 1, points.end() - 1, time,
                                        [](double t, const auto& point) { return t < point[0]; });
    const auto &a = after[-1], &b = after[0];
    return b[0] > a[0] ? a[1] + (b[1] - a[1]) * (time - a[0]) / (b[0] - a[0]) : b[1];
}

// The waveform over exactly one period from its first point.
Points whole_period(const System& s) {
    const double half = 0.5 / s.base_frequency, end = s.waveform.front()[0] + 2 * half;
    // Rounded times make a half period end a hair late, which must not hide the next point.
    const double given_until = s.waveform.back()[0] - 1e-6 * half;
    Points points = s.waveform;
    for (const auto& [time, current] : s.waveform)
        if (time + half > given_until)
            points.push_back({std::max(time + half, points.back()[0]), -current});
    if (points.back()[0] < end) points.push_back({end, points.front()[1]});
    const double last = interpolate(points, end);
    while (points.back()[0] >= end) points.pop_back();
    points.push_back({end, last});
    return points;
}

struct Waveform {
    Harmonics::Spectrum amplitudes;  // by harmonic number; the signal is the real part of their sum
    double peak = 0, peak_slope = 0;
};

Waveform sampled_waveform(const System& s, RealFft& fft) {
    const Points points = whole_period(s);
    const int count = sample_count(s);
    const double interval = sample_interval(s), start = points.front()[0];
    const int first = static_cast<int>(std::ceil(start / interval - 1e-6));
    std::vector<double> series(count);
    for (int i = first; i < first + count; ++i)
        series[(i % count + count) % count] = interpolate(points, std::max(start, i * interval));

    Waveform w{fft(series)};
    for (auto& amplitude : w.amplitudes) amplitude *= 2.0 / count;
    if (count % 2 == 0) w.amplitudes.back() /= 2;
    for (int i = 0; i < count; ++i) {
        w.peak = std::max(w.peak, std::abs(series[i]));
        w.peak_slope =
            std::max(w.peak_slope, std::abs(series[(i + 1) % count] - series[i]) / interval);
    }
    return w;
}

// Seconds from a window to the nearest corner of the waveform; zero if it holds one.
double quiet_time(const Points& points, double period, const std::array<double, 2>& window) {
    const double width = window[1] - window[0], middle = window[0] + width / 2;
    double nearest = period;
    for (std::size_t i = 1; i < points.size(); ++i)
        if (points[i][1] != points[i - 1][1])
            for (const double corner : {points[i - 1][0], points[i][0]})
                nearest = std::min(nearest, std::abs(std::remainder(corner - middle, period)));
    return std::max(nearest - width / 2, 0.0);
}

// The signal changes no faster than the time since the waveform's last corner, so a window is
// resolved by harmonics that resolve either that time or its own width.
int continuous_harmonics(const System& s, bool is_long) {
    const double period = 1 / s.base_frequency;
    const Points points = whole_period(s);
    double count = 4096;
    for (std::size_t i = 0; i < s.windows.size(); ++i) {
        const double width = s.windows[i][1] - s.windows[i][0];
        const double quiet = quiet_time(points, period, s.windows[i]);
        const double needed = kLeastCycles * period / std::max(width, quiet);
        if (needed > kMostHarmonics)
            throw InputError("window " + std::to_string(i + 1) + " (" + to_text(s.windows[i][0]) +
                             " to " + to_text(s.windows[i][1]) +
                             " s) is too early and narrow for a base frequency of " +
                             to_text(s.base_frequency) + " Hz; for this window the limit is " +
                             to_text(s.base_frequency * needed / kMostHarmonics) +
                             " Hz. Model the early windows at that base frequency or above");
        const double ample = kAmpleCycles * period / std::max(width, kNarrowest * quiet);
        count = std::max({count, needed, std::min(ample, kCheapHarmonics)});
        if (is_long) count = std::max(count, std::min(kLongFactor * needed, 2 * kMostHarmonics));
    }
    return static_cast<int>(count);
}

// The exact Fourier series, rolled off smoothly far above what the windows resolve. A sharp end to
// the series would ring through the late windows.
Waveform continuous_waveform(const System& s, bool is_long) {
    const int count = continuous_harmonics(s, is_long);
    const double omega = 2 * kPi * s.base_frequency;

    Points points = whole_period(s);
    points.push_back({points.back()[0], points.front()[1]});
    Waveform w{Harmonics::Spectrum(count + 1)};
    for (std::size_t i = 1; i < points.size(); ++i) {
        const double width = points[i][0] - points[i - 1][0],
                     rise = points[i][1] - points[i - 1][1];
        w.peak = std::max(w.peak, std::abs(points[i][1]));
        if (std::abs(rise) < 1e-14) continue;
        w.peak_slope =
            std::max(w.peak_slope, std::abs(rise) / std::max(width, 1 / (omega * count)));
        const Phasors across(omega * width / 2, count),
            delay(-omega * (points[i][0] - width / 2), count);
        for (int k = 1; k <= count; ++k) w.amplitudes[k] += rise * across.sinc(k) * delay[k];
    }
    for (int k = 1; k <= count; ++k) {
        const double share = 1.0 * k / count, cube = share * share * share;
        w.amplitudes[k] *= Complex(0, -std::exp(-36 * cube * cube) / (kPi * k));
    }
    return w;
}

Complex filter_gain(const LowPassFilter& filter, double frequency) {
    const Complex s(0, frequency / filter.cutoff);
    if (filter.order == 1) return std::conj(1.0 + s) / std::norm(1.0 + s);
    if (!filter.butterworth) return std::pow(1.0 + s, -filter.order);
    Complex gain = 1;
    for (int pole = 0; pole < filter.order; ++pole) {
        const Complex root = std::polar(1.0, kPi * (0.5 + (pole + 0.5) / filter.order));
        gain *= root / (root - s);
    }
    return gain;
}

std::vector<double> sampled_window(const System& s, const std::array<double, 2>& window) {
    const int count = sample_count(s);
    const double interval = sample_interval(s);
    const auto [first, last] = samples_inside(s, window);
    std::vector<double> series(count);
    double total = 0;
    const auto add = [&](int sample, double weight) {
        series[(sample % count + count) % count] += weight;
        total += weight;
    };
    for (int i = first; i <= last; ++i) {
        const double span =
            std::min((i + 1) * interval, window[1]) - std::max((i - 1) * interval, window[0]);
        add(i, s.weighting == Weighting::kAreaUnderCurve ? std::max(span, 0.0) : 1.0);
    }
    if (s.weighting == Weighting::kLinearTaper) {
        const int inside = last - first + 1;
        for (int k = 1; k <= inside; ++k) {
            add(first - inside - 1 + k, k / (inside + 1.0));
            add(last + inside + 1 - k, k / (inside + 1.0));
        }
    }
    for (double& weight : series) weight /= total;
    return series;
}

}  // namespace

std::pair<int, int> samples_inside(const System& system, const std::array<double, 2>& window) {
    const double interval = sample_interval(system);
    return {static_cast<int>(std::ceil((window[0] - kWindowSlack) / interval)),
            static_cast<int>(std::floor((window[1] + kWindowSlack) / interval))};
}

Harmonics::Harmonics(const System& system, bool is_long) : system_(system) {
    if (system.sample_rate > 0) fft_ = std::make_unique<RealFft>(sample_count(system));
    const Waveform waveform =
        fft_ ? sampled_waveform(system, *fft_) : continuous_waveform(system, is_long);
    if (system.output == Output::kDbDt)
        primary_factor_ = system.waveform_is_derivative ? waveform.peak : waveform.peak_slope;

    // A bipolar waveform has no even harmonics, which halves the work.
    double largest[2] = {0, 0};
    for (std::size_t k = 1; k < waveform.amplitudes.size(); ++k)
        largest[k % 2] = std::max(largest[k % 2], std::abs(waveform.amplitudes[k]));
    const std::size_t step = largest[0] < 1e-13 * largest[1] ? 2 : 1;

    for (std::size_t k = 1; k < waveform.amplitudes.size(); k += step) {
        const double frequency = static_cast<double>(k) * system.base_frequency;
        const Complex i_omega(0, 2 * kPi * frequency);
        Complex drive = waveform.amplitudes[k];
        if (system.waveform_is_derivative) drive /= i_omega;
        drive *= system.output == Output::kDbDt ? i_omega : -1.0;
        for (const auto& filter : system.filters) drive *= filter_gain(filter, frequency);
        numbers_.push_back(static_cast<int>(k));
        omega_.push_back(i_omega.imag());
        drive_.push_back(drive);
    }
}

Harmonics::~Harmonics() = default;

Harmonics::Spectrum Harmonics::weights(int window) {
    const auto& edges = system_.windows[window];
    Spectrum weights = drive_;
    if (fft_) {
        const Spectrum spectrum = (*fft_)(sampled_window(system_, edges));
        for (std::size_t k = 0; k < weights.size(); ++k)
            weights[k] *= std::conj(spectrum[numbers_[k]]);
        return weights;
    }
    const double width = edges[1] - edges[0], middle = edges[0] + width / 2;
    const double omega = 2 * kPi * system_.base_frequency;
    const Phasors across(omega * width / 2, numbers_.back()), taper(omega * width, numbers_.back());
    const Phasors delay(omega * middle, numbers_.back());
    for (std::size_t k = 0; k < weights.size(); ++k) {
        weights[k] *= across.sinc(numbers_[k]) * delay[numbers_[k]];
        if (system_.weighting == Weighting::kLinearTaper) weights[k] *= taper.sinc(numbers_[k]);
    }
    return weights;
}

}  // namespace aem
