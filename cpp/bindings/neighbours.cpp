#include "neighbours/neighbours.hpp"

#include "bindings.hpp"
#include "neighbours/resampler.hpp"

namespace aem::bindings {
namespace {

template <class T>
std::vector<T> to_vector(const ArrayOf<T>& array) {
    return {array.data(), array.data() + array.size()};
}

template <class T>
ArrayOf<T> to_array(const std::vector<T>& values) {
    return ArrayOf<T>(static_cast<py::ssize_t>(values.size()), values.data());
}

template <bool Transpose>
Array resample(Resampler& resampler, const Array& values) {
    const auto targets = py::ssize_t(resampler.targets()),
               sources = py::ssize_t(resampler.sources());
    const double* from =
        checked(values, "values", {Transpose ? targets : sources, resampler.layers()});
    Array out(Shape{Transpose ? sources : targets, resampler.layers()});
    double* to = out.mutable_data();
    {
        const py::gil_scoped_release released;
        Transpose ? resampler.transpose(from, to) : resampler.apply(from, to);
    }
    return out;
}

}  // namespace

void bind_neighbours(py::module_& module) {
    module.attr("NEAREST") = kNearest;
    py::class_<PointTree>(module, "PointTree")
        .def(py::init([](const Array& x, const Array& y) {
            checked(x, "x", {kAny});
            return PointTree(x.data(), checked(y, "y", {x.shape(0)}), x.shape(0));
        }))
        .def_property_readonly("order",
                               [](const PointTree& tree) { return to_array(tree.order()); })
        .def("links", [](const PointTree& tree, const ArrayOf<std::int64_t>& points, double radius,
                         double power, double grouping) {
            const auto chosen = to_vector(points);
            Links links;
            {
                const py::gil_scoped_release released;
                links = tree.links(chosen, radius, power, grouping);
            }
            return py::make_tuple(to_array(links.offsets), to_array(links.begin),
                                  to_array(links.end), to_array(links.weight));
        });

    py::class_<Resampler>(module, "Resampler")
        .def(
            py::init([](const Array& edges, const Array& tops, const ArrayOf<std::int64_t>& offsets,
                        const ArrayOf<std::int32_t>& source, const Array& weight, int threads) {
                checked(tops, "tops", {kAny, kAny});
                checked(edges, "edges", {kAny, tops.shape(1) + 1});
                return Resampler(static_cast<int>(tops.shape(1)), to_vector(edges), to_vector(tops),
                                 to_vector(offsets), to_vector(source), to_vector(weight), threads);
            }))
        .def("apply", &resample<false>)
        .def("transpose", &resample<true>);
}

}  // namespace aem::bindings
