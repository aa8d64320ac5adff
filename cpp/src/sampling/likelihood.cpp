#include "sampling/likelihood.hpp"

#include <utility>

namespace aem::sampling {
namespace {

constexpr double kHuberKnee = 2.0;  // standard deviations
constexpr double kRoot2 = 1.4142135623730951, kLn10 = 2.302585092994045684;

}  // namespace

void Likelihood::weigh(const std::vector<double>& level, std::vector<double>& weights) const {
    weights.clear();
    for (const Datum& one : data) {
        const double variance =
            one.fixed_variance + level[one.group] * level[one.group] * one.scaled_variance;
        weights.push_back(std::isnan(one.observed) ? 0 : 1 / std::sqrt(variance));
    }
}

double Likelihood::cost(const std::vector<double>& predicted,
                        const std::vector<double>& weights) const {
    double sum = 0;
    for (std::size_t i = 0; i < data.size(); ++i) {
        if (weights[i] == 0) continue;
        const double size = std::abs(data[i].observed - predicted[i]) * weights[i];
        sum += norm == Norm::kL1                           ? kRoot2 * size
               : norm == Norm::kHuber && size > kHuberKnee ? kHuberKnee * (size - kHuberKnee / 2)
                                                           : size * size / 2;
    }
    return std::isnan(sum) ? kInfinity : sum;
}

double Likelihood::cost_of_weights(const std::vector<double>& weights) {
    double sum = 0;
    for (const double weight : weights) sum -= weight > 0 ? std::log(weight) : 0;
    return sum;
}

double Likelihood::robust_factor(double residual) const {
    const double knee = norm == Norm::kL1 ? kRoot2 : kHuberKnee;
    return norm != Norm::kL2 && std::abs(residual) > knee ? std::sqrt(knee / std::abs(residual))
                                                          : 1;
}

Responses::Responses(Predictors by_layers, std::shared_ptr<const Predictor> on_grid,
                     std::vector<double> others)
    : by_layers_(std::move(by_layers)), on_grid_(std::move(on_grid)), others_(std::move(others)) {
    for (const auto& predictor : by_layers_) workers_.emplace_back(*predictor, false);
    workers_.emplace_back(*on_grid_, true);
}

void Responses::pack(const Model& model, bool with_thickness) {
    ++evaluations_;
    parameters_.clear();
    values_.assign(model.layers.size(), 0.0);
    for (const Layer& layer : model.layers) parameters_.push_back(std::log10(layer.conductivity));
    for (std::size_t i = 1; i < model.layers.size(); ++i) {
        values_.push_back(model.layers[i].top - model.layers[i - 1].top);
        if (with_thickness) parameters_.push_back(std::log10(values_.back()));
    }
    parameters_.insert(parameters_.end(), model.nuisances.begin(), model.nuisances.end());
    values_.insert(values_.end(), others_.begin(), others_.end());
}

void Responses::predict(const Model& model, std::vector<double>& predicted) {
    pack(model, true);
    predicted.resize(on_grid_->data());
    workers_[model.layers.size() - 1].run(parameters_.data(), values_.data(), predicted.data(),
                                          nullptr);
}

void Responses::linearise(const Model& model, std::vector<double>& predicted,
                          std::vector<double>& jacobian) {
    pack(model, false);
    predicted.resize(on_grid_->data());
    jacobian.resize(predicted.size() * parameters_.size());
    workers_.back().run(parameters_.data(), values_.data(), predicted.data(), jacobian.data());
    for (std::size_t k = 0; k < model.layers.size(); ++k)
        for (std::size_t i = k; i < jacobian.size(); i += parameters_.size())
            jacobian[i] /= kLn10 * model.layers[k].conductivity;
}

}  // namespace aem::sampling
