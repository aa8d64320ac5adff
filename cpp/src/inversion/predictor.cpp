#include "inversion/predictor.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "common/error.hpp"
#include "common/limits.hpp"

namespace aem {

constexpr double kLn10 = 2.302585092994045684;
constexpr double kMilliradian = 1e-3;

Predictor::Worker::Worker(const Predictor& predictor, bool with_jacobian, bool is_approximate)
    : p_(predictor),
      model_(*predictor.model_),
      forward_(model_, p_.layout_.layers, with_jacobian ? p_.wanted_ : Derivatives{},
               is_approximate),
      columns_(p_.wanted_.columns(p_.layout_.layers)),
      values_(p_.values()),
      chain_(p_.parameters()),
      primary_(model_.coils()),
      secondary_(model_.rows()),
      primary_by_geometry_(primary_.size() * p_.by_element_.size()),
      jacobian_(secondary_.size() * columns_) {}

void Predictor::Worker::run(const double* parameters, const double* values, double* predicted,
                            double* jacobian, const bool* is_flown) {
    Sounding sounding = unpack(parameters, values);
    sounding.is_flown = is_flown;
    const int width = p_.parameters();
    if (!model_.problem(sounding).empty()) {
        constexpr double kNan = std::numeric_limits<double>::quiet_NaN();
        std::fill_n(predicted, p_.data(), kNan);
        if (jacobian) std::fill_n(jacobian, p_.data() * width, kNan);
        return;
    }
    forward_.run(sounding, {primary_.data(), secondary_.data(), primary_by_geometry_.data(),
                            jacobian_.data()});
    if (jacobian) std::fill_n(jacobian, p_.data() * width, 0.0);
    if (jacobian && p_.wanted_.has_polarisation()) chain_phase();
    p_.assembly_.run(secondary_.data(), primary_.data(), &values_[p_.layout_.scale_factor],
                     predicted, [&](const DataTerm& term) {
                         if (jacobian) add_gradient(term, jacobian + term.datum * width);
                     });
}

Sounding Predictor::Worker::unpack(const double* parameters, const double* values) {
    std::copy_n(values, values_.size(), values_.begin());
    for (std::size_t i = 0; i < chain_.size(); ++i) {
        const auto [index, logarithmic, step] = p_.parameters_[i];
        values_[index] = logarithmic ? std::exp(kLn10 * parameters[i]) : step * parameters[i];
        chain_[i] = logarithmic ? kLn10 * values_[index] : step;
    }
    const ValueLayout& at = p_.layout_;
    const double* row = values_.data();
    Sounding sounding =
        Batch{1, at.layers, row + at.conductivity, row + at.thickness, row + at.geometry}[0];
    sounding.height_offset = row + at.height_offset;
    if (at.phase < 0) return sounding;

    const int layers = at.layers;
    const double *phase = row + at.phase, time_constant = phase[layers],
                 exponent = phase[layers + 1];
    from_phase_.clear();
    pelton_.assign(3 * layers, exponent);
    for (int i = 0; i < layers; ++i) {
        // Rounding may leave a phase that is held at zero a hair below it.
        from_phase_.emplace_back(std::max(kMilliradian * phase[i], 0.0), time_constant, exponent);
        pelton_[i] = from_phase_[i].chargeability;
        pelton_[layers + i] = from_phase_[i].time_constant;
    }
    sounding.polarisation = {&pelton_[0], &pelton_[layers], &pelton_[2 * layers]};
    return sounding;
}

// The columns of Pelton's parameters give way to those of the phases, and of the two shared values.
void Predictor::Worker::chain_phase() {
    const int layers = p_.layers(), first = p_.wanted_.layer_columns(layers) - 3 * layers;
    for (int row = 0; row < model_.rows(); ++row) {
        double* by = &jacobian_[row * columns_ + first];
        double by_time = 0, by_exponent = 0;
        for (int i = 0; i < layers; ++i) {
            const FromPhase& law = from_phase_[i];
            const double by_m = by[i], by_tau = by[layers + i];
            by[i] = kMilliradian * (by_m * law.chargeability_by_phase + by_tau * law.time_by_phase);
            by_time += by_tau * law.time_by_phase_time;
            by_exponent += by[2 * layers + i] + by_m * law.chargeability_by_exponent +
                           by_tau * law.time_by_exponent;
        }
        by[layers] = by_time;
        by[layers + 1] = by_exponent;
    }
}

void Predictor::Worker::add_gradient(const DataTerm& term, double* row) const {
    const double* from = jacobian_.data() + term.row * columns_;
    for (const auto [parameter, column, count] : p_.earth_)
        for (int i = 0; i < count; ++i)
            row[parameter + i] += term.by_field * chain_[parameter + i] * from[column + i];
    const int elements = static_cast<int>(p_.by_element_.size());
    for (int i = 0; i < elements; ++i) {
        const int parameter = p_.by_element_[i];
        const double primary =
            term.total_field ? primary_by_geometry_[term.coil * elements + i] : 0.0;
        row[parameter] +=
            term.by_field * chain_[parameter] * (from[columns_ - elements + i] + primary);
    }
    if (const int parameter = p_.by_scale_[term.coil]; parameter >= 0)
        row[parameter] += term.by_scale * chain_[parameter];
}

Predictor::Predictor(std::shared_ptr<const ForwardModel> model, DataAssembly assembly,
                     ValueLayout layout, std::vector<Parameter> parameters)
    : model_(std::move(model)),
      assembly_(std::move(assembly)),
      layout_(layout),
      parameters_(std::move(parameters)),
      by_scale_(model_->coils(), -1) {
    const int layers = layout.layers, coils = model_->coils();
    const ForwardModel::Worker checks_layers(*model_, layers, {});
    for (int coil = 0; coil <= coils; ++coil)
        if (assembly_.coils() != coils || assembly_.first_row(coil) != model_->first_row(coil))
            throw InputError("the data are not those of this forward model");

    struct Group {
        int first, count;
        bool holds(int value) const { return first <= value && value < first + count; }
    };
    const Group geometry{layout.geometry, kElements}, scale{layout.scale_factor, coils};
    // In the order of the forward model's Jacobian.
    std::vector<std::pair<Group, Property>> earth{{{layout.conductivity, layers}, kConductivity},
                                                  {{layout.thickness, layers - 1}, kThickness}};
    if (layout.phase >= 0) earth.push_back({{layout.phase, layers + 2}, kChargeability});
    const auto require_inside = [&](const Group& group) {
        if (group.first < 0 || group.first + group.count > layout.size)
            throw InputError("a group lies outside the model's values");
    };
    for (const Group& group : {geometry, scale, Group{layout.height_offset, coils}})
        require_inside(group);

    int column = 0, placed = 0;
    for (const auto& [group, property] : earth) {
        bool& is_wanted = wanted_.properties[property];
        require_inside(group);
        for (int i = 0; i < this->parameters(); ++i) {
            if (!group.holds(parameters_[i].value)) continue;
            const int from = column + parameters_[i].value - group.first;
            if (earth_.empty() || earth_.back().parameter + earth_.back().count != i ||
                earth_.back().column + earth_.back().count != from)
                earth_.push_back({i, from, 0});
            ++earth_.back().count;
            ++placed;
            is_wanted = true;
        }
        if (is_wanted) column += group.count;
    }
    wanted_.properties[kTimeConstant] = wanted_.properties[kExponent] = wanted_.has_polarisation();
    for (int i = 0; i < this->parameters(); ++i) {
        const int value = parameters_[i].value;
        if (geometry.holds(value)) {
            wanted_.geometry.push_back(static_cast<Element>(value - geometry.first));
            by_element_.push_back(i);
        } else if (scale.holds(value)) {
            by_scale_[value - scale.first] = i;
        }
        placed += geometry.holds(value) || scale.holds(value);
    }
    if (placed != this->parameters()) throw InputError("a parameter cannot be solved for");
}

void Predictor::run(std::size_t count, const double* parameters, const double* values,
                    double* predicted, double* jacobian, const bool* is_approximate,
                    const bool* is_flown) const {
    const std::size_t width = this->parameters(), rows = data();
    Worker exact(*this, jacobian != nullptr), approximate(*this, jacobian != nullptr, true);
    for (std::size_t i = 0; i < count; ++i)
        (is_approximate && is_approximate[i] ? approximate : exact)
            .run(parameters + i * width, values + i * this->values(), predicted + i * rows,
                 jacobian ? jacobian + i * rows * width : nullptr,
                 is_flown ? is_flown + i * coils() : nullptr);
}

}  // namespace aem
