#include "neighbours/correlation.hpp"

#include "bindings.hpp"

namespace aem::bindings {
namespace {

// x, y, group, edges, value, uncertainty, has_covariance
using Source = std::tuple<Array, Array, Array, Array, Array, ArrayOf<float>, bool>;

LayeredModels view(const Source& source) {
    const auto& [x, y, group, edges, value, uncertainty, has_covariance] = source;
    checked(value, "value", {kAny, kAny});
    const py::ssize_t count = value.shape(0), layers = value.shape(1);
    const py::ssize_t width = has_covariance ? layers * (layers + 1) / 2 : layers;
    return {count,
            static_cast<int>(layers),
            checked(x, "x", {count}),
            checked(y, "y", {count}),
            checked(group, "group", {count}),
            checked(edges, "edges", {count, layers + 1}),
            value.data(),
            checked(uncertainty, "uncertainty", {count, width}),
            has_covariance};
}

}  // namespace

void bind_correlation(py::module_& module) {
    module.def("correlate", [](const std::vector<Source>& given,
                               const std::vector<std::int64_t>& centres, const Array& edges,
                               std::vector<double> amplitudes, std::vector<double> lengths,
                               double growth, double max_distance, double distance_unit,
                               int most_in_cell, const std::string& instructions) {
        std::vector<LayeredModels> sources;
        for (const Source& source : given) sources.push_back(view(source));
        const py::ssize_t count = centres.size(), layers = sources.at(0).layers;
        const double* intervals = checked(edges, "edges", {count, layers + 1});
        const CorrelationSettings settings{amplitudes,    lengths,      growth,      max_distance,
                                           distance_unit, most_in_cell, instructions};
        Array value(Shape{count, layers}), variance(Shape{count, layers});
        double *values = value.mutable_data(), *variances = variance.mutable_data();
        {
            const py::gil_scoped_release released;
            correlate(sources, centres, intervals, settings, values, variances);
        }
        return py::make_tuple(value, variance);
    });
}

}  // namespace aem::bindings
