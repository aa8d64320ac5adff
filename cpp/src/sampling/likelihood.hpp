// One sounding's data, and how well any model explains them.
#pragma once

#include <memory>
#include <vector>

#include "inversion/predictor.hpp"
#include "sampling/prior.hpp"

namespace aem::sampling {

enum class Norm { kL2, kL1, kHuber };

// A datum's variance is fixed_variance + level^2 x scaled_variance, with its group's noise level.
struct Datum {
    double observed;  // NaN if it is left out
    double fixed_variance, scaled_variance;
    int group;
};

struct Likelihood {
    std::vector<Datum> data;
    std::vector<Range> levels;  // of each group
    bool log_levels = true;     // whether they are uniform in their logarithms
    Norm norm = Norm::kL2;

    // One over each datum's standard deviation, or 0.
    void weigh(const std::vector<double>& level, std::vector<double>& weights) const;

    // Minus the logarithm of the likelihood, but for a constant. It is infinite for NaN.
    double cost(const std::vector<double>& predicted, const std::vector<double>& weights) const;
    static double cost_of_weights(const std::vector<double>& weights);

    // The factor on a weight with which a square would pull on this residual as the norm does.
    double robust_factor(double residual) const;
};

// The forward model for any number of layers. It is working storage for one thread.
class Responses {
public:
    using Predictors = std::vector<std::shared_ptr<const Predictor>>;

    // The parameters of `by_layers`, which start at one layer, are log conductivities, log
    // thicknesses and nuisances. `on_grid` has no thicknesses among its. `others` are the values
    // that follow the earth's.
    Responses(Predictors by_layers, std::shared_ptr<const Predictor> on_grid,
              std::vector<double> others);

    int grid_layers() const { return on_grid_->layers(); }
    long evaluations() const { return evaluations_; }

    void predict(const Model& model, std::vector<double>& predicted);

    // The model has the grid's layers. The Jacobian is [datum][layer, and then nuisance], per S/m.
    void linearise(const Model& model, std::vector<double>& predicted,
                   std::vector<double>& jacobian);

private:
    void pack(const Model& model, bool with_thickness);

    Predictors by_layers_;
    std::shared_ptr<const Predictor> on_grid_;
    std::vector<Predictor::Worker> workers_;  // the grid's is last
    std::vector<double> others_, parameters_, values_;
    long evaluations_ = 0;
};

}  // namespace aem::sampling
