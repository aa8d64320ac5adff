#include "forward/field_spectra.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "common/error.hpp"
#include "common/limits.hpp"
#include "simd/kernels.hpp"

namespace aem {
namespace {

struct Extent {
    double least_height_sum = kMaxLength, greatest_height_sum = 0, reach = 0;
    double rx_height = kMaxLength;
};

Extent extent_of(const std::vector<Probe>& probes, const Sounding& sounding) {
    const Geometry& g = sounding.geometry;
    Extent e;
    for (const Probe& probe : probes) {
        const double x = g[kTxRxDx] + probe.shift[0], y = g[kTxRxDy] + probe.shift[1];
        const double tx_height = g[kTxHeight] + probe.height_offset(sounding);
        const double rx_height = tx_height + g[kTxRxDz] + probe.shift[2];
        e.rx_height = std::min(e.rx_height, rx_height);
        e.least_height_sum = std::min(e.least_height_sum, tx_height + rx_height);
        e.greatest_height_sum = std::max(e.greatest_height_sum, tx_height + rx_height);
        e.reach = std::max(e.reach, std::sqrt(x * x + y * y) + probe.loop_radius);
    }
    return e;
}

std::string layer_problem(const char* name, const double* values, int count, double limit,
                          const char* unit) {
    for (int i = 0; i < count; ++i)
        if (!(values[i] > 0 && values[i] <= limit))
            return std::string("the ") + name + " of layer " + std::to_string(i + 1) + " is " +
                   to_text(values[i]) + "; it must be above 0 and at most " + to_text(limit) + unit;
    return {};
}

}  // namespace

std::string sounding_problem(const std::vector<Probe>& probes, const Sounding& s) {
    const Geometry& g = s.geometry;
    for (int i = 0; i < kElements; ++i)
        if (!(std::abs(g[i]) <= kMaxLength))
            return std::string(kElementNames[i]) + " is " + to_text(g[i]) +
                   "; it must be a number of at most " + to_text(kMaxLength);
    for (const Probe& probe : probes)
        if (!(std::abs(probe.height_offset(s)) <= kMaxLength))
            return "a height offset is not finite";
    const Extent e = extent_of(probes, s);
    if (g[kTxHeight] < 0)
        return "tx_height is " + to_text(g[kTxHeight]) +
               " m, below the ground; heights are positive";
    if (e.rx_height < 0)
        return "the receiver is " + to_text(-e.rx_height) +
               " m below the ground; tx_height + txrx_dz must not be negative";
    if (e.least_height_sum < kMinHeightSum || e.reach > kMaxReach * e.least_height_sum)
        return "the transmitter's and receiver's heights sum to " + to_text(e.least_height_sum) +
               " m; the limit is " + to_text(kMinHeightSum) + " m, and 1/" + to_text(kMaxReach) +
               " of the horizontal offset plus loop radius (" + to_text(e.reach) + " m)";
    const auto problem =
        layer_problem("conductivity", s.conductivity, s.layers, kMaxConductivity, " S/m");
    if (!problem.empty()) return problem;
    return layer_problem("thickness", s.thickness, s.layers - 1, kMaxLength, " m");
}

double relative_reach(const std::vector<Probe>& probes, const Sounding& sounding) {
    const Extent e = extent_of(probes, sounding);
    return e.reach / e.least_height_sum;
}

FieldSpectra::FieldSpectra(const simd::Kernels& kernels, std::vector<double> omega,
                           std::vector<Probe> probes, int layers, Derivatives derivatives)
    : kernels_(kernels),
      omega_(std::move(omega)),
      probes_(std::move(probes)),
      layers_(layers),
      derivatives_(std::move(derivatives)),
      values_(probes_.size() * (1 + derivatives_.geometry.size()) * parts()),
      scratch_(simd::reflection_scratch(layers, static_cast<int>(values_.size()) / parts(),
                                        static_cast<int>(probes_.size()))) {
    const std::size_t size = probes_.size() * parts() * layer_stride();
    if (derivatives_.conductivity || derivatives_.thickness) by_conductivity_.resize(size);
    if (derivatives_.thickness) by_thickness_.resize(size);
}

void FieldSpectra::compute(const Sounding& s, const Platform& platform) {
    const Extent e = extent_of(probes_, s);
    const double lowest_omega = *std::min_element(omega_.begin(), omega_.end());
    grid_.cover(e.least_height_sum, e.greatest_height_sum, e.reach,
                earth_wavenumber(lowest_omega, layers_, s.conductivity, s.thickness));

    const int probes = static_cast<int>(probes_.size());
    const int elements = static_cast<int>(derivatives_.geometry.size());
    const int integrals = probes * (1 + elements);
    weights_.resize(static_cast<std::size_t>(integrals) * grid_.size());
    for (int p = 0; p < probes; ++p) {
        const Probe& probe = probes_[p];
        Pose pose = platform.pose(probe.axis, probe.shift);
        pose.tx_height += probe.height_offset(s);
        if (p == 0 || !probe.placed_like(probes_[p - 1]))
            hankel_.place(grid_, pose, probe.loop_radius);
        hankel_.field(pose, &weights_[p * grid_.size()]);
        for (int i = 0; i < elements; ++i)
            hankel_.field_rate(pose, platform.rate(probe.axis, derivatives_.geometry[i]),
                               &weights_[geometry_integral(p, i) * grid_.size()]);
    }
    kernels_.reflect({parts() / 2, omega_.data(), grid_.size(), grid_.nodes(), layers_,
                      s.conductivity, s.thickness, integrals, weights_.data(), values_.data(),
                      by_conductivity_.empty() ? 0 : probes, by_conductivity_.data(),
                      by_thickness_.empty() ? nullptr : by_thickness_.data(), scratch_.data()});
}

int FieldSpectra::layer_stride() const { return simd::padded(layers_); }

int FieldSpectra::geometry_integral(int probe, int element) const {
    return (1 + element) * static_cast<int>(probes_.size()) + probe;
}

const double* FieldSpectra::field(int probe) const { return &values_[probe * parts()]; }

const double* FieldSpectra::by_geometry(int probe, int element) const {
    return &values_[geometry_integral(probe, element) * parts()];
}

const double* FieldSpectra::by_conductivity(int probe) const {
    return &by_conductivity_[probe * parts() * layer_stride()];
}

const double* FieldSpectra::by_thickness(int probe) const {
    return &by_thickness_[probe * parts() * layer_stride()];
}

}  // namespace aem
