#include "forward/field_spectra.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "common/error.hpp"
#include "common/limits.hpp"
#include "simd/kernels.hpp"

namespace aem {
namespace {

std::string layer_problem(const char* name, const double* values, int count, double limit,
                          const char* unit) {
    for (int i = 0; i < count; ++i)
        if (!(values[i] > 0 && values[i] <= limit))
            return std::string("the ") + name + " of layer " + std::to_string(i + 1) + " is " +
                   to_text(values[i]) + "; it must be above 0 and at most " + to_text(limit) + unit;
    return {};
}

}  // namespace

std::string sounding_problem(const Sounding& s) {
    const Geometry& g = s.geometry;
    for (int i = 0; i < kElements; ++i)
        if (!(std::abs(g[i]) <= kMaxLength))
            return std::string(kElementNames[i]) + " is " + to_text(g[i]) +
                   "; it must be a number of at most " + to_text(kMaxLength);
    auto problem =
        layer_problem("conductivity", s.conductivity, s.layers, kMaxConductivity, " S/m");
    if (problem.empty())
        problem = layer_problem("thickness", s.thickness, s.layers - 1, kMaxLength, " m");
    return problem.empty() ? polarisation_problem(s.polarisation, s.layers) : problem;
}

FieldSpectra::FieldSpectra(const simd::Kernels& kernels, std::vector<double> omega,
                           std::vector<Probe> probes, int layers, Derivatives derivatives,
                           bool is_approximate)
    : kernels_(kernels),
      omega_(std::move(omega)),
      probes_(static_cast<int>(probes.size())),
      layers_(layers),
      derivatives_(std::move(derivatives)),
      is_approximate_(is_approximate),
      weights_(kernels, std::move(probes), derivatives_.geometry, is_approximate),
      values_(probes_ * (1 + derivatives_.geometry.size()) * parts()),
      scratch_(
          simd::reflection_scratch(layers, static_cast<int>(values_.size()) / parts(), probes_)) {
    const std::size_t size = probes_ * parts() * layer_stride();
    for (int i = 0; i < kProperties; ++i) {
        if (!derivatives_.properties[i]) continue;
        by_layers_[i].resize(size);
        by_layers_[kConductivity].resize(size);  // the kernel gives it with any other
    }
}

void FieldSpectra::compute(const Sounding& s, const Platform& platform) {
    const double lowest_omega = *std::min_element(omega_.begin(), omega_.end());
    const double phase = greatest_phase(s.polarisation, layers_);
    const bool is_chargeable = phase > 0 || derivatives_.has_polarisation();
    if (is_chargeable) disperse(s);
    const double* weights = weights_.compute(
        s, platform, earth_wavenumber(lowest_omega, layers_, s.conductivity, s.thickness), phase);
    const WavenumberGrid& grid = weights_.grid();
    const int integrals = static_cast<int>(values_.size()) / parts();
    Buffer &by_conductivity = by_layers_[kConductivity], &by_thickness = by_layers_[kThickness];
    kernels_.reflect({parts() / 2, omega_.data(), grid.size(), grid.nodes(), layers_,
                      s.conductivity, s.thickness, integrals, weights, values_.data(),
                      by_conductivity.empty() ? 0 : probes_, by_conductivity.data(),
                      by_thickness.empty() ? nullptr : by_thickness.data(), scratch_.data(),
                      is_chargeable ? spectrum_.data() : nullptr, is_approximate_});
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
    return (1 + element) * probes_ + probe;
}

const double* FieldSpectra::field(int probe) const { return &values_[probe * parts()]; }

const double* FieldSpectra::by_geometry(int probe, int element) const {
    return &values_[geometry_integral(probe, element) * parts()];
}

const double* FieldSpectra::by_layers(int probe, int property) const {
    return &by_layers_[property][probe * parts() * layer_stride()];
}

}  // namespace aem
