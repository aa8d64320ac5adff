#include "sampling/approximation.hpp"

#include <algorithm>
#include <utility>

namespace aem::sampling {
namespace {

using Eigen::MatrixXd;
using Eigen::VectorXd;
using ByRows = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

Eigen::Map<const VectorXd> as_vector(const std::vector<double>& values) {
    return {values.data(), static_cast<Eigen::Index>(values.size())};
}

// Orthonormal rows that span the columns' directions best, by Gram-Schmidt with pivoting.
MatrixXd leading_directions(MatrixXd columns) {
    MatrixXd basis = MatrixXd::Zero(kCombinations, columns.rows());
    for (auto column : columns.colwise()) column /= std::max(column.norm(), 1e-150);
    for (int i = 0; i < kCombinations && columns.size(); ++i) {
        Eigen::Index pivot;
        const double size = std::sqrt(columns.colwise().squaredNorm().maxCoeff(&pivot));
        if (!(size > 1e-7)) break;
        const VectorXd direction = columns.col(pivot) / size;
        for (auto column : columns.colwise()) column -= direction.dot(column) * direction;
        basis.row(i) = direction;
    }
    return basis;
}

// Of the cubic spline through evenly spaced values, whose first and last pieces are parabolas.
std::vector<Reduced> spline_slopes(const std::vector<Reduced>& values) {
    const std::size_t last = values.size() - 1;
    std::vector<Reduced> slopes(values.size());
    std::vector<double> upper(values.size(), 1.0);
    slopes[0] = 2 * (values[1] - values[0]);
    for (std::size_t i = 1; i < last; ++i) {
        upper[i] = 1 / (4 - upper[i - 1]);
        slopes[i] = upper[i] * (3 * (values[i + 1] - values[i - 1]) - slopes[i - 1]);
    }
    slopes[last] =
        (2 * (values[last] - values[last - 1]) - slopes[last - 1]) / (1 - upper[last - 1]);
    for (std::size_t i = last; i-- > 0;) slopes[i] -= upper[i] * slopes[i + 1];
    return slopes;
}

std::vector<Anchor::Place> places_of(const Anchor& anchor, const Model& model) {
    std::vector<Anchor::Place> places;
    places.reserve(model.layers.size());
    for (const Layer& layer : model.layers)
        places.push_back(anchor.place(anchor.scale.share(layer.top)));
    return places;
}

Reduced residual_at(const Anchor& anchor, const Model& model,
                    const std::vector<Anchor::Place>& places) {
    const auto& layers = model.layers;
    Reduced found = anchor.offset - layers.back().conductivity * anchor.whole;
    for (std::size_t k = 1; k < layers.size(); ++k)
        found -= (layers[k - 1].conductivity - layers[k].conductivity) * anchor.above(places[k]);
    for (std::size_t i = 0; i < anchor.by_nuisance.size(); ++i)
        found -= model.nuisances[i] * anchor.by_nuisance[i];
    return found;
}

}  // namespace

Model averaged(const Model& model, const std::vector<double>& tops) {
    Model found{{}, model.nuisances};
    const auto& layers = model.layers;
    std::size_t k = 0;
    for (std::size_t i = 0; i < tops.size(); ++i) {
        while (k + 1 < layers.size() && layers[k + 1].top <= tops[i]) ++k;
        double mean = layers[k].conductivity;
        for (std::size_t j = k + 1; i + 1 < tops.size() && j < layers.size(); ++j)
            mean += (layers[j].conductivity - layers[j - 1].conductivity) *
                    std::max(tops[i + 1] - layers[j].top, 0.0) / (tops[i + 1] - tops[i]);
        found.layers.push_back({tops[i], mean});
    }
    return found;
}

Anchor::Place Anchor::place(double share) const {
    const int cells = static_cast<int>(sums.size()) - 1;
    const int cell = std::min(static_cast<int>(cells * share), cells - 1);
    const double t = cells * share - cell, s = 1 - t;
    return {cell, {s * s * (1 + 2 * t), t * t * (1 + 2 * s), s * s * t, -t * t * s}};
}

Reduced Anchor::residual(const Model& model) const {
    return residual_at(*this, model, places_of(*this, model));
}

Approximation::Approximation(const std::vector<Model>& models, const Likelihood& likelihood,
                             const std::vector<double>& weights, double deepest,
                             Responses& responses)
    : deepest_(deepest), observed_(weights.size()) {
    for (std::size_t i = 0; i < weights.size(); ++i)
        observed_[i] = weights[i] > 0 ? likelihood.data[i].observed : 0;
    std::vector<Linearised> points;
    MatrixXd columns(weights.size(), 0);
    for (const Model& model : models) {
        const MatrixXd& jacobian = points.emplace_back(linearised(model, responses)).jacobian;
        if (!jacobian.allFinite()) continue;
        columns.conservativeResize(Eigen::NoChange, columns.cols() + jacobian.cols());
        columns.rightCols(jacobian.cols()) = as_vector(weights).asDiagonal() * jacobian;
    }
    reduction_ = leading_directions(columns) * as_vector(weights).asDiagonal();
    for (const Linearised& point : points) put(anchors_.size(), point);
}

Approximation::Linearised Approximation::linearised(const Model& model,
                                                    Responses& responses) const {
    const DepthScale scale(deepest_);
    const int layers = responses.grid_layers();
    std::vector<double> tops, predicted, jacobian;
    for (int i = 0; i < layers; ++i) tops.push_back(scale.depth(i / (layers - 1.0)));
    Model gridded = averaged(model, tops);
    responses.linearise(gridded, predicted, jacobian);
    return {std::move(gridded), as_vector(predicted),
            Eigen::Map<const ByRows>(jacobian.data(), predicted.size(),
                                     jacobian.size() / predicted.size())};
}

void Approximation::put_anchor(std::size_t place, const Model& model, Responses& responses) {
    put(place, linearised(model, responses));
}

void Approximation::put(std::size_t place, const Linearised& point) {
    if (!point.jacobian.allFinite()) return;
    Anchor anchor{DepthScale(deepest_), {}, {},
                  Reduced::Zero(),      {}, reduction_ * (observed_ - point.predicted)};
    Eigen::Index column = 0;
    for (const Layer& layer : point.model.layers) {
        const Reduced sensitivity = reduction_ * point.jacobian.col(column++);
        anchor.sums.push_back(anchor.whole);
        anchor.whole += sensitivity;
        anchor.offset += layer.conductivity * sensitivity;
    }
    for (const double value : point.model.nuisances)
        anchor.offset +=
            value * anchor.by_nuisance.emplace_back(reduction_ * point.jacobian.col(column++));
    anchor.slopes = spline_slopes(anchor.sums);
    if (place < anchors_.size()) {
        anchors_[place] = std::move(anchor);
    } else {
        anchors_.push_back(std::move(anchor));
    }
}

void Approximation::errors(const Model& model, const std::vector<double>& predicted,
                           std::vector<double>& found) const {
    found.clear();
    if (anchors_.empty()) return;
    const Reduced truth = residual(predicted);
    const auto places = places_of(anchors_[0], model);
    for (const Anchor& anchor : anchors_)
        found.push_back((residual_at(anchor, model, places) - truth).squaredNorm());
}

Reduced Approximation::residual(const std::vector<double>& predicted) const {
    return reduction_ * (observed_ - as_vector(predicted));
}

}  // namespace aem::sampling
