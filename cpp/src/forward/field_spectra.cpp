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
    auto problem =
        layer_problem("conductivity", s.conductivity, s.layers, kMaxConductivity, " S/m");
    if (problem.empty())
        problem = layer_problem("thickness", s.thickness, s.layers - 1, kMaxLength, " m");
    return problem.empty() ? polarisation_problem(s.polarisation, s.layers) : problem;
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
    for (int i = 0; i < kProperties; ++i) {
        if (!derivatives_.properties[i]) continue;
        by_layers_[i].resize(size);
        by_layers_[kConductivity].resize(size);  // the kernel gives it with any other
    }
}

void FieldSpectra::compute(const Sounding& s, const Platform& platform) {
    const Extent e = extent_of(probes_, s);
    const double lowest_omega = *std::min_element(omega_.begin(), omega_.end());
    const double phase = greatest_phase(s.polarisation, layers_);
    const bool is_chargeable = phase > 0 || derivatives_.has_polarisation();
    if (is_chargeable) disperse(s);
    grid_.cover(e.least_height_sum, e.greatest_height_sum, e.reach,
                earth_wavenumber(lowest_omega, layers_, s.conductivity, s.thickness), phase);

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
    Buffer &by_conductivity = by_layers_[kConductivity], &by_thickness = by_layers_[kThickness];
    kernels_.reflect({parts() / 2, omega_.data(), grid_.size(), grid_.nodes(), layers_,
                      s.conductivity, s.thickness, integrals, weights_.data(), values_.data(),
                      by_conductivity.empty() ? 0 : probes, by_conductivity.data(),
                      by_thickness.empty() ? nullptr : by_thickness.data(), scratch_.data(),
                      is_chargeable ? spectrum_.data() : nullptr});
    if (is_chargeable && !by_conductivity.empty()) chain_dispersion(s);
}

void FieldSpectra::disperse(const Sounding& s) {
    const auto& [chargeability, time_constant, exponent] = s.polarisation;
    dispersion_.clear();
    spectrum_.clear();
    for (const double omega : omega_) {
        DispersionLaw law(omega);
        for (int i = 0; i < layers_; ++i) {
            dispersion_.push_back(law(chargeability[i], time_constant[i], exponent[i]));
            spectrum_.push_back(s.conductivity[i] * dispersion_.back().factor.real());
            spectrum_.push_back(s.conductivity[i] * dispersion_.back().factor.imag());
        }
    }
}

// From the derivatives by each frequency's complex conductivity to those by the layers' properties.
void FieldSpectra::chain_dispersion(const Sounding& s) {
    const int stride = layer_stride(), frequencies = parts() / 2;
    const double* from = by_layers_[kConductivity].data();
    // The conductivity comes last, as its derivatives are overwritten.
    for (const auto& [property, rate] : {std::pair{kChargeability, &Dispersion::by_chargeability},
                                         {kTimeConstant, &Dispersion::by_time_constant},
                                         {kExponent, &Dispersion::by_exponent},
                                         {kConductivity, &Dispersion::factor}}) {
        Buffer& to = by_layers_[property];
        for (int row = 0; 2 * row * stride < static_cast<int>(to.size()); ++row) {
            const Dispersion* layer = &dispersion_[row % frequencies * layers_];
            for (int i = 0, re = 2 * row * stride, im = re + stride; i < layers_; ++i, ++re, ++im) {
                const std::complex<double> by =
                    layer[i].*rate * (property == kConductivity ? 1.0 : s.conductivity[i]);
                const double real = from[re], imaginary = from[im];
                to[re] = real * by.real() - imaginary * by.imag();
                to[im] = real * by.imag() + imaginary * by.real();
            }
        }
    }
}

int FieldSpectra::layer_stride() const { return simd::padded(layers_); }

int FieldSpectra::geometry_integral(int probe, int element) const {
    return (1 + element) * static_cast<int>(probes_.size()) + probe;
}

const double* FieldSpectra::field(int probe) const { return &values_[probe * parts()]; }

const double* FieldSpectra::by_geometry(int probe, int element) const {
    return &values_[geometry_integral(probe, element) * parts()];
}

const double* FieldSpectra::by_layers(int probe, int property) const {
    return &by_layers_[property][probe * parts() * layer_stride()];
}

}  // namespace aem
