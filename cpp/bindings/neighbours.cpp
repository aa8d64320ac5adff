#include "neighbours/neighbours.hpp"

#include "bindings.hpp"
#include "neighbours/lateral.hpp"

namespace aem::bindings {
namespace {

// The operator, and the arrays that it reads.
struct HeldLateral {
    Array edges;
    ArrayOf<std::int64_t> starts;
    ArrayOf<std::int32_t> source;
    Array weight;
    LateralDifference difference;
};

HeldLateral make_lateral(const Array& edges, std::size_t soundings, std::size_t first_own,
                         std::size_t own, const ArrayOf<std::int64_t>& starts,
                         const ArrayOf<std::int32_t>& source, const Array& weight, int threads) {
    checked(edges, "edges", {kAny, kAny});
    const py::ssize_t links = checked(starts, "starts", {edges.shape(0) + 1})[edges.shape(0)];
    if (links < 0) throw InputError("starts must not be negative");
    const LinkedColumns columns{static_cast<int>(edges.shape(1)) - 1,
                                static_cast<std::size_t>(edges.shape(0)),
                                soundings,
                                first_own,
                                own,
                                edges.data(),
                                starts.data(),
                                checked(source, "source", {links}),
                                checked(weight, "weight", {links})};
    return {edges, starts, source, weight, {columns, threads}};
}

template <bool Transpose>
Array apply_lateral(HeldLateral& held, const Array& values) {
    const LinkedColumns& columns = held.difference.columns();
    const auto own = py::ssize_t(columns.own), soundings = py::ssize_t(columns.soundings);
    const double* from = checked(values, "values", {Transpose ? own : soundings, columns.layers});
    Array out(Shape{Transpose ? soundings : own, columns.layers});
    double* to = out.mutable_data();
    {
        const py::gil_scoped_release released;
        Transpose ? held.difference.transpose(from, to) : held.difference.apply(from, to);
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

    py::class_<HeldLateral>(module, "LateralDifference")
        .def(py::init(&make_lateral))
        .def("coverage",
             [](const HeldLateral& held) { return to_array(held.difference.coverage()); })
        .def("apply", &apply_lateral<false>)
        .def("transpose", &apply_lateral<true>);
}

}  // namespace aem::bindings
