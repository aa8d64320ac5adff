// The boldest move: a few neighbouring layers give way to a few others, with new interfaces.
//
// A conductive sheet over a resistor may fit as well as one uniform layer, yet every model between
// the two has more interfaces, and is unlikely. This move jumps across. It draws the new values one
// by one, each nearly as the linear response and the prior would have it.
#pragma once

#include <array>

#include "sampling/approximation.hpp"
#include "sampling/random.hpp"

namespace aem::sampling {

constexpr int kMostRedrawn = 5;

// The conductivities of some layers, given all else.
class Conditional {
public:
    // `above` has the summed sensitivity at their `count` + 1 boundaries. `target` is what they
    // must explain together.
    Conditional(const Reduced* above, int count, const Reduced& target, double sharpness,
                const Range& range);

    // Each returns the density of drawing these values, per S/m each.
    double draw(Layer* layers, Random& random) const { return visit(layers, &random); }
    double density(Layer* layers) const { return visit(layers, nullptr); }

private:
    double visit(Layer* layers, Random* random) const;

    int count_;
    Range range_;
    double factor_[kMostRedrawn][kMostRedrawn], whitened_mean_[kMostRedrawn];
};

}  // namespace aem::sampling
