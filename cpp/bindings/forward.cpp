#include "forward/forward.hpp"

#include <pybind11/complex.h>

#include "bindings.hpp"
#include "common/limits.hpp"

namespace aem::bindings {
namespace {

Batch batch_of(const Array& conductivity, const Array& thickness, const Array& geometry) {
    checked(conductivity, "conductivity", {kAny, kAny});
    const py::ssize_t count = conductivity.shape(0), layers = conductivity.shape(1);
    if (layers < 1 || layers > kMaxLayers)
        throw InputError("an earth has from 1 to " + std::to_string(kMaxLayers) + " layers");
    return {static_cast<std::size_t>(count), static_cast<int>(layers), conductivity.data(),
            checked(thickness, "thickness", {count, layers - 1}),
            checked(geometry, "geometry", {count, kElements})};
}

py::tuple run(const ForwardModel& model, const Array& conductivity, const Array& thickness,
              const Array& geometry, const Derivatives& derivatives, int threads,
              const std::optional<Array>& polarisation) {
    Batch batch = batch_of(conductivity, thickness, geometry);
    const py::ssize_t count = conductivity.shape(0);
    if (polarisation) {
        const double* first = checked(*polarisation, "polarisation", {3, count, batch.layers});
        batch.polarisation = {first, first + conductivity.size(), first + 2 * conductivity.size()};
    }
    Array primary(Shape{count, model.coils()}), secondary(Shape{count, model.rows()});
    Array primary_by_geometry(
        Shape{count, model.coils(), py::ssize_t(derivatives.geometry.size())});
    Array jacobian(Shape{count, model.rows(), derivatives.columns(batch.layers)});
    const Response out{primary.mutable_data(), secondary.mutable_data(),
                       primary_by_geometry.mutable_data(), jacobian.mutable_data()};
    {
        const py::gil_scoped_release released;
        model.run(batch, derivatives, out, threads);
    }
    return py::make_tuple(primary, secondary, primary_by_geometry, jacobian);
}

Array primary(const ForwardModel& model, const Array& geometry) {
    const double* rows = checked(geometry, "geometry", {kAny, kElements});
    Array out(Shape{geometry.shape(0), model.coils()});
    for (py::ssize_t i = 0; i < geometry.shape(0); ++i) {
        Geometry one;
        std::copy_n(rows + i * kElements, kElements, one.begin());
        model.primary(one, out.mutable_data(i));
    }
    return out;
}

std::vector<std::string> problems(const ForwardModel& model, const Array& conductivity,
                                  const Array& thickness, const Array& geometry,
                                  const ArrayOf<bool>& is_flown) {
    const Batch batch = batch_of(conductivity, thickness, geometry);
    const bool* flown = checked(is_flown, "is_flown", {conductivity.shape(0), model.coils()});
    std::vector<std::string> found(batch.count);
    for (std::size_t i = 0; i < batch.count; ++i) {
        Sounding sounding = batch[i];
        sounding.is_flown = flown + i * model.coils();
        found[i] = model.problem(sounding);
    }
    return found;
}

}  // namespace

void bind_forward(py::module_& module) {
    py::class_<Derivatives>(module, "Derivatives")
        .def(py::init(
            [](const std::array<bool, kProperties>& properties, const std::vector<int>& elements) {
                Derivatives derivatives{properties, {}};
                for (const int element : elements) {
                    if (element < 0 || element >= kElements)
                        throw InputError("no such geometry element");
                    derivatives.geometry.push_back(static_cast<Element>(element));
                }
                return derivatives;
            }));

    py::class_<ForwardModel, std::shared_ptr<ForwardModel>>(module, "ForwardModel")
        .def(py::init([](const std::vector<System>& systems,
                         const std::vector<std::pair<int, int>>& pairs,
                         const std::string& instruction_set) {
            std::vector<Coil> coils;
            for (const auto& [system, axis] : pairs) coils.push_back({system, axis});
            const py::gil_scoped_release released;
            return std::make_shared<ForwardModel>(systems, coils, kernels(instruction_set));
        }))
        .def_property_readonly("omega", &ForwardModel::omega)
        .def("window_matrix", &ForwardModel::window_matrix)
        .def("run", &run, py::arg("conductivity"), py::arg("thickness"), py::arg("geometry"),
             py::arg("derivatives"), py::arg("threads"), py::arg("polarisation") = py::none())
        .def("primary", &primary)
        .def("problems", &problems);

    module.def("frequency_response",
               [](const std::vector<double>& frequencies, const Array& conductivity,
                  const Array& thickness, const Array& geometry, double loop_radius) {
                   const Batch batch = batch_of(conductivity, thickness, geometry);
                   if (batch.count != 1) throw InputError("give one sounding");
                   return frequency_response(frequencies, batch[0], loop_radius);
               });
}

}  // namespace aem::bindings
