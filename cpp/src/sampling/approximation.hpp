// Responses that are linear in conductivity, and so about a hundred times cheaper than the truth.
//
// Models that fit a sounding differ greatly in their layers, but little in their conductance down
// to any depth that the data see. The error of linearising at one of them is of second order in
// that difference. The data are also reduced to the few combinations that any such model changes.
#pragma once

#include <Eigen/Core>
#include <vector>

#include "sampling/likelihood.hpp"

namespace aem::sampling {

constexpr int kCombinations = 16;
using Reduced = Eigen::Matrix<double, kCombinations, 1>;  // in standard deviations

// The model with these tops, and the same conductance between them.
Model averaged(const Model& model, const std::vector<double>& tops);

// The response near one model.
struct Anchor {
    DepthScale scale;
    std::vector<Reduced> sums, slopes;  // a spline through the sensitivity summed from the surface
    Reduced whole;                      // summed to infinite depth
    std::vector<Reduced> by_nuisance;
    Reduced offset;  // the residual of a model whose values are all 0

    // The sensitivity to all the ground above this depth, per S/m.
    Reduced above(double depth) const { return above(place(scale.share(depth))); }

    // A point of the spline, which is the same in every anchor.
    struct Place {
        int cell;
        double weights[4];
    };
    Place place(double share) const;
    Reduced above(const Place& at) const {
        return at.weights[0] * sums[at.cell] + at.weights[1] * sums[at.cell + 1] +
               at.weights[2] * slopes[at.cell] + at.weights[3] * slopes[at.cell + 1];
    }

    Reduced residual(const Model& model) const;
};

class Approximation {
public:
    Approximation() = default;

    // With an anchor at each model that has a response. `weights` turn data into deviations.
    Approximation(const std::vector<Model>& models, const Likelihood& likelihood,
                  const std::vector<double>& weights, double deepest, Responses& responses);

    const std::vector<Anchor>& anchors() const { return anchors_; }

    // In the place of that anchor, or after the last.
    void put_anchor(std::size_t place, const Model& model, Responses& responses);

    Reduced residual(const std::vector<double>& predicted) const;

    // The square of each anchor's error, for a model with this true response.
    void errors(const Model& model, const std::vector<double>& predicted,
                std::vector<double>& found) const;

private:
    struct Linearised {
        Model model;
        Eigen::VectorXd predicted;
        Eigen::MatrixXd jacobian;
    };

    Linearised linearised(const Model& model, Responses& responses) const;
    void put(std::size_t place, const Linearised& point);

    double deepest_ = 1;
    Eigen::Matrix<double, kCombinations, Eigen::Dynamic> reduction_;
    Eigen::VectorXd observed_;
    std::vector<Anchor> anchors_;
};

}  // namespace aem::sampling
