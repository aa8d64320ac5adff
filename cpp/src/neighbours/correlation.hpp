// Lateral parameter correlation of layered models (Christensen 2016, Eq. 7 to 10).
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace aem {

// Models with one number of layers. Arrays are row-major, one row a model.
struct LayeredModels {
    std::int64_t count;
    int layers;
    const double *x, *y;
    const double* group;  // only models of the centre's group count, and those whose group is NaN
    const double* edges;  // [layers + 1] falling elevations; the last may be minus infinity
    const double* value;  // [layers], NaN in a gap

    // Either the upper triangle of the covariance, row by row; or else [layers] standard
    // deviations, whose errors are taken to be the same all the way down.
    const float* uncertainty;
    bool has_covariance;
};

struct CorrelationSettings {
    // The lateral covariance is the sum of amplitude * exp(-distance / length).
    std::vector<double> amplitudes, lengths;
    double growth;         // of the tessellation's radii
    double max_distance;   // may be infinite
    double distance_unit;  // 0 for the spacing of each centre's nearest neighbours
    int most_in_cell;      // a cell with more models of one source averages an even sample of them
    std::string instructions;
};

// Correlates the `centres`, which are rows of the first source, with all the sources. Each centre
// has [layers + 1] finite `edges`, and gets [layers] of `value` and `variance`. An answer depends
// on the order of the models within max_distance, and on nothing else.
void correlate(const std::vector<LayeredModels>& sources, const std::vector<std::int64_t>& centres,
               const double* edges, const CorrelationSettings& settings, double* value,
               double* variance);

}  // namespace aem
