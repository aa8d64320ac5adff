// Layered models over intervals that are not their own layers (Christensen 2016, Eq. 9 and 10).
#pragma once

#include <cstdint>
#include <vector>

#include "neighbours/correlation.hpp"

namespace aem {

// A model over one interval: the metres that it fills, and the integral over them.
struct Integral {
    double filled, value, variance;
};

class Integrator {
public:
    explicit Integrator(const LayeredModels& models);

    // Of a model's value in one of its layers.
    double variance(std::int64_t row, int layer) const { return layers(row)[layer].variance; }

    // Has the processor fetch a model that will be wanted soon.
    void prefetch(std::int64_t row) const;

    // Over the `count` intervals between these falling elevations.
    void integrate(std::int64_t row, const double* edges, int count, Integral* out);

private:
    // Most intervals meet one or two layers, and need no more than this of them.
    struct Layer {
        double top, value;  // the value is 0 in a gap
        float is_known, variance, with_next;
    };

    const Layer* layers(std::int64_t row) const { return &layers_[row * stride_]; }
    const float* covariances(std::int64_t row, int layer) const;
    Integral over_many(std::int64_t row, int first, double top, double bottom);

    const LayeredModels& models_;
    int stride_;
    std::vector<Layer> layers_;  // [model][stride], ending in gaps that have no bottom
    std::vector<double> share_;
};

}  // namespace aem
