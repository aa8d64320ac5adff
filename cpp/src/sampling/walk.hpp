// A reversible-jump walk (Green 1995) under one anchor's linear response.
//
// A move changes a conductivity, an interface or a nuisance, or adds or removes a layer. Alone, any
// large change would spoil the fit. So a few other values, chosen at random, make up for it: they
// keep their distance, in standard deviations, from the values with which they would fit best.
#pragma once

#include <array>
#include <vector>

#include "sampling/approximation.hpp"
#include "sampling/random.hpp"

namespace aem::sampling {

class Walk {
public:
    Walk(const Prior& prior, Random& random);

    // Takes so many steps that keep prior x exp(-sharpness |residual|^2 / 2) in detailed balance.
    // Returns whether the model has changed.
    bool run(Model& model, const Anchor& anchor, double sharpness, int steps);

    // A depth at which to try an interface, and the density of those.
    double draw_depth();
    double depth_proposal(double depth) const;

private:
    static constexpr int kMostHelpers = 10;

    struct State {
        Model model;
        std::vector<Reduced> above;  // at each layer's top, and at infinite depth
        Reduced residual;

        Reduced sensitivity(int layer) const { return above[layer + 1] - above[layer]; }
        void set_conductivity(int layer, double value);
    };

    // The values that make up for a change: some layers, and then some nuisances.
    struct Helpers {
        int layers = 0, count = 0;
        std::array<int, kMostHelpers> index;

        // For a layer that has been put in at this place, or taken out.
        Helpers shifted(int place, int by) const;
    };

    // Their least-squares problem: its Cholesky factor L, and L' (best values - present values).
    struct Fit {
        std::array<Reduced, kMostHelpers> columns;
        double factor[kMostHelpers][kMostHelpers], distance[kMostHelpers];
        double determinant;
    };

    // Each makes `trial_`, and returns its ratio of prior and proposal densities; 0 if it fails.
    double change_conductivity();
    double move_interface();
    double change_nuisance();
    double add_layer();
    double remove_layer();
    double redraw_layers();

    Helpers choose_helpers(int first, int last, int layers, int but_layer, int but_nuisance = -1);
    bool fit(const State& state, const Helpers& helpers, Fit& found) const;
    double compensate(const Helpers& before, const Helpers& after);

    // `reach` is how far in ln(conductivity) a new layer may lie from its host, or 0 for anywhere.
    double draw_reach();
    double birth_ratio(Layer born, double host, double reach) const;

    const Prior& prior_;
    Random& random_;
    DepthScale scale_;
    double log_range_, conductivity_integral_;
    const Anchor* anchor_ = nullptr;
    double sharpness_ = 1;
    State now_, trial_;
};

}  // namespace aem::sampling
