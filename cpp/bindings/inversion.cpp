#include <algorithm>
#include <cstdint>
#include <map>
#include <optional>

#include "bindings.hpp"
#include "inversion/blocks.hpp"
#include "inversion/freeing.hpp"
#include "inversion/least_squares.hpp"
#include "inversion/predictor.hpp"

namespace aem::bindings {
namespace {

using Indices = py::array_t<std::int64_t, py::array::c_style | py::array::forcecast>;
using Mask = std::optional<ArrayOf<bool>>;

py::tuple predict(const Predictor& predictor, const Array& parameters, const Array& values,
                  bool with_jacobian, const Mask& is_approximate, const Mask& is_flown) {
    checked(parameters, "parameters", {kAny, predictor.parameters()});
    const py::ssize_t count = parameters.shape(0);
    checked(values, "values", {count, predictor.values()});
    const bool* approximate =
        is_approximate ? checked(*is_approximate, "is_approximate", {count}) : nullptr;
    const bool* flown =
        is_flown ? checked(*is_flown, "is_flown", {count, predictor.coils()}) : nullptr;
    Array predicted(Shape{count, predictor.data()});
    Array jacobian(Shape{count, predictor.data(), with_jacobian ? predictor.parameters() : 0});
    double* predicted_data = predicted.mutable_data();
    double* jacobian_data = with_jacobian ? jacobian.mutable_data() : nullptr;
    {
        const py::gil_scoped_release released;
        predictor.run(count, parameters.data(), values.data(), predicted_data, jacobian_data,
                      approximate, flown);
    }
    return py::make_tuple(predicted, jacobian);
}

// The data; and for each datum's two coils, the row of its field and the derivative by that.
py::tuple assemble(const DataAssembly& assembly, const Array& secondary, const Array& primary,
                   const Array& scale) {
    checked(secondary, "secondary", {kAny, assembly.rows()});
    const py::ssize_t count = secondary.shape(0), size = assembly.data(), coils = assembly.coils();
    checked(primary, "primary", {count, coils});
    checked(scale, "scale", {count, coils});
    Array data(Shape{count, size}), gains(Shape{2, count, size});
    Indices rows(Shape{2, size});
    double* gain = gains.mutable_data();
    std::int64_t* row = rows.mutable_data();
    std::fill_n(gain, gains.size(), 0.0);
    std::fill_n(row, rows.size(), -1);
    for (py::ssize_t i = 0; i < count; ++i)
        assembly.run(secondary.data() + i * assembly.rows(), primary.data() + i * coils,
                     scale.data() + i * coils, data.mutable_data() + i * size,
                     [&](const DataTerm& term) {
                         gain[(term.place * count + i) * size + term.datum] = term.by_field;
                         row[term.place * size + term.datum] = term.row;
                     });
    return py::make_tuple(data, rows, gains);
}

// A stack of matrices, read through an index so that Python need not copy the ones still in use.
class Stack {
public:
    Stack(const Array& matrices, const Indices& index, const char* name, py::ssize_t count,
          py::ssize_t rows, py::ssize_t columns)
        : data_(checked(matrices, name, {kAny, rows, columns})),
          index_(index.data()),
          size_(rows * columns) {
        bool right = index.ndim() == 1 && index.shape(0) == count;
        for (py::ssize_t i = 0; right && i < count; ++i)
            right = index_[i] >= 0 && index_[i] < matrices.shape(0);
        if (!right) throw InputError(std::string("the index into ") + name + " is out of range");
    }

    const double* operator[](py::ssize_t i) const { return data_ + index_[i] * size_; }

private:
    const double* data_;
    const std::int64_t* index_;
    py::ssize_t size_;
};

// The parts of a StepProblem, with one more leading axis.
using LinearisedData = std::tuple<Array, Indices, Array, Array>;
using QuadraticNorm = std::tuple<Array, Indices, Array>;
using Bounds = std::pair<Array, Array>;

py::tuple regularised_steps(const LinearisedData& linearised, const QuadraticNorm& norm,
                            const Bounds& bounds, const Array& search, int watched, bool svd,
                            const std::string& instruction_set) {
    const auto& [jacobians, jacobian_index, residual, weight] = linearised;
    const auto& [hessians, hessian_index, gradient] = norm;
    const auto& [lower, upper] = bounds;
    checked(residual, "residual", {kAny, kAny});
    const py::ssize_t count = residual.shape(0), data = residual.shape(1);
    checked(gradient, "gradient", {count, kAny});
    const py::ssize_t size = gradient.shape(1);
    checked(weight, "weight", {count, data});
    checked(lower, "lower", {count, size});
    checked(upper, "upper", {count, size});
    const double* goals = checked(search, "search", {count, 6});
    checked(jacobians, "jacobians", {kAny, data, kAny});
    const py::ssize_t own = jacobians.shape(2);
    if (size < 1 || own < 1) throw InputError("there is nothing to solve for");
    if (size % own || data % (size / own)) throw InputError("the soundings of a bunch differ");
    const Stack jacobian(jacobians, jacobian_index, "jacobians", count, data, own);
    const Stack hessian(hessians, hessian_index, "hessians", count, size, size);
    if (watched < 0 || watched > own) throw InputError("too many parameters are watched");

    Array step(Shape{count, size}), lambda(count), promise(count);
    double *steps = step.mutable_data(), *lambdas = lambda.mutable_data();
    double* promises = promise.mutable_data();
    {
        const py::gil_scoped_release released;
        LeastSquares solver(static_cast<int>(data), static_cast<int>(size), svd,
                            kernels(instruction_set), static_cast<int>(size / own));
        for (py::ssize_t i = 0; i < count; ++i) {
            const double* goal = goals + 6 * i;
            const StepOutcome outcome = solver.step(
                {jacobian[i], residual.data() + i * data, weight.data() + i * data, hessian[i],
                 gradient.data() + i * size, lower.data() + i * size, upper.data() + i * size,
                 goal[0], goal[1], goal[2], goal[3], goal[4], watched, goal[5]},
                steps + i * size);
            lambdas[i] = outcome.lambda;
            promises[i] = outcome.promise;
        }
    }
    return py::make_tuple(step, lambda, promise);
}

Array covariances(const Array& jacobian, const Array& weight, const Array& precisions,
                  const Indices& precision_index, const std::string& instruction_set) {
    checked(jacobian, "jacobian", {kAny, kAny, kAny});
    const py::ssize_t count = jacobian.shape(0), data = jacobian.shape(1), size = jacobian.shape(2);
    checked(weight, "weight", {count, data});
    const Stack precision(precisions, precision_index, "precisions", count, size, size);
    if (size < 1) throw InputError("there is nothing to solve for");

    Array covariance(Shape{count, size, size});
    double* out = covariance.mutable_data();
    {
        const py::gil_scoped_release released;
        LeastSquares solver(static_cast<int>(data), static_cast<int>(size), false,
                            kernels(instruction_set));
        for (py::ssize_t i = 0; i < count; ++i)
            solver.covariance(jacobian.data() + i * data * size, weight.data() + i * data,
                              precision[i], out + i * size * size);
    }
    return covariance;
}

Array find_precision_steps(const Array& jacobian, const Array& prior,
                           const std::string& instruction_set) {
    const double* rows = checked(jacobian, "jacobian", {kAny, kAny, kAny});
    const py::ssize_t count = jacobian.shape(0), data = jacobian.shape(1), size = jacobian.shape(2);
    const double* diagonal = checked(prior, "prior", {count, size});
    Array steps(Shape{count, size});
    double* out = steps.mutable_data();
    {
        const py::gil_scoped_release released;
        precision_steps(kernels(instruction_set), count, static_cast<int>(data),
                        static_cast<int>(size), rows, diagonal, out);
    }
    return steps;
}

using Roots = ArrayOf<float>;

py::ssize_t root_size(py::ssize_t size) { return Blocks::root_size(static_cast<int>(size)); }

Roots roots(const Array& matrices, const std::string& instruction_set) {
    checked(matrices, "matrices", {kAny, kAny, kAny});
    const py::ssize_t count = matrices.shape(0), size = matrices.shape(1);
    const double* from = checked(matrices, "matrices", {count, size, size});
    Roots found(Shape{count, root_size(size)});
    float* to = found.mutable_data();
    {
        const py::gil_scoped_release released;
        Blocks blocks(kernels(instruction_set), static_cast<int>(size));
        for (py::ssize_t i = 0; i < count; ++i)
            blocks.root(from + i * size * size, to + i * root_size(size));
    }
    return found;
}

py::tuple inverse_roots(const Roots& roots, const Array& hessians, const Indices& hessian_index,
                        double lambda, const Array& extra, const ArrayOf<bool>& free,
                        const std::string& instruction_set) {
    checked(extra, "extra", {kAny, kAny});
    const py::ssize_t count = extra.shape(0), size = extra.shape(1);
    const float* from = checked(roots, "roots", {count, root_size(size)});
    const bool* is_free = checked(free, "free", {count, size});
    const Stack hessian(hessians, hessian_index, "hessians", count, size, size);
    Roots found(Shape{count, root_size(size)});
    Array diagonals(Shape{count, size});
    float* to = found.mutable_data();
    double* diagonal = diagonals.mutable_data();
    {
        const py::gil_scoped_release released;
        Blocks blocks(kernels(instruction_set), static_cast<int>(size));
        for (py::ssize_t i = 0, at = 0; i < count; ++i, at += size)
            blocks.inverse_root(from + i * root_size(size), hessian[i], lambda, extra.data() + at,
                                is_free + at, to + i * root_size(size), diagonal + at);
    }
    return py::make_tuple(found, diagonals);
}

Array squares_times(const Roots& roots, const Array& vectors, const std::string& instruction_set) {
    const double* x = checked(vectors, "vectors", {kAny, kAny});
    const py::ssize_t count = vectors.shape(0), size = vectors.shape(1);
    const float* from = checked(roots, "roots", {count, root_size(size)});
    Array found(Shape{count, size});
    double* to = found.mutable_data();
    {
        const py::gil_scoped_release released;
        Blocks blocks(kernels(instruction_set), static_cast<int>(size));
        for (py::ssize_t i = 0; i < count; ++i)
            blocks.square_times(from + i * root_size(size), x + i * size, to + i * size);
    }
    return found;
}

// From rows of phase (radians), its time constant and exponent, to rows of Pelton's chargeability
// and time constant, and the phase that those have.
Array from_phase(const Array& rows) {
    const double* row = checked(rows, "rows", {kAny, 3});
    Array found(Shape{rows.shape(0), 3});
    for (double *to = found.mutable_data(), *end = to + found.size(); to < end; to += 3, row += 3) {
        const FromPhase law(row[0], row[1], row[2]);
        to[0] = law.chargeability;
        to[1] = law.time_constant;
        to[2] = law.eased_phase;
    }
    return found;
}

}  // namespace

void bind_inversion(py::module_& module) {
    py::class_<DataAssembly>(module, "DataAssembly")
        .def(py::init([](const std::vector<std::tuple<int, int, bool>>& triples,
                         const std::vector<int>& windows) {
            std::vector<DataSeries> series;
            for (const auto& [coil, second, total] : triples)
                series.push_back({coil, second, total});
            return DataAssembly(series, windows);
        }))
        .def("run", &assemble);
    py::class_<Predictor, std::shared_ptr<Predictor>>(module, "Predictor")
        .def(py::init([](std::shared_ptr<ForwardModel> model, const DataAssembly& assembly,
                         int layers, int size, const std::map<std::string, int>& starts,
                         const std::vector<std::tuple<int, bool, double>>& triples) {
                 std::vector<Parameter> parameters;
                 for (const auto& [value, logarithmic, step] : triples)
                     parameters.push_back({value, logarithmic, step});
                 const ValueLayout layout{size,
                                          layers,
                                          starts.at("conductivity"),
                                          starts.at("thickness"),
                                          starts.at("geometry"),
                                          starts.at("scale_factor"),
                                          starts.at("height_offset"),
                                          starts.count("phase") ? starts.at("phase") : -1};
                 return Predictor(std::move(model), assembly, layout, parameters);
             }),
             py::arg("model").none(false), py::arg("assembly"), py::arg("layers"), py::arg("size"),
             py::arg("starts"), py::arg("parameters"))
        .def("run", &predict, py::arg("parameters"), py::arg("values"), py::kw_only(),
             py::arg("jacobian") = false, py::arg("is_approximate") = py::none(),
             py::arg("is_flown") = py::none());
    module.def("from_phase", &from_phase);
    module.def("regularised_steps", &regularised_steps, py::arg("data"), py::arg("norm"),
               py::arg("bounds"), py::kw_only(), py::arg("search"), py::arg("watched"),
               py::arg("svd"), py::arg("instruction_set"));
    module.def("covariances", &covariances);
    module.def("precision_steps", &find_precision_steps);
    module.def("root_size", &root_size);
    module.def("roots", &roots);
    module.def("inverse_roots", &inverse_roots);
    module.def("squares_times", &squares_times);
}

}  // namespace aem::bindings
