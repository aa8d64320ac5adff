#include <type_traits>

#include "bindings.hpp"
#include "common/instruction_set.hpp"
#include "volume/fields.hpp"
#include "volume/sparse_factor.hpp"

namespace aem::bindings {
namespace {

// SciPy offers its routines to compiled code in this way, with their C types as their names.
template <class Routine>
void find_routine(Routine& routine, const char* library, const char* name) {
    const py::capsule found = py::module_::import(library).attr("__pyx_capi__")[name];
    if (std::string(found.name()).find("int *") == std::string::npos)
        throw InputError("this SciPy's BLAS takes other integers; set AEM_SPARSE_SOLVER=cholmod");
    routine = reinterpret_cast<Routine>(found.get_pointer());
}

Lapack scipys_lapack() {
    Lapack lapack{};
    find_routine(lapack.dgemm, "scipy.linalg.cython_blas", "dgemm");
    find_routine(lapack.dsyrk, "scipy.linalg.cython_blas", "dsyrk");
    find_routine(lapack.dtrsm, "scipy.linalg.cython_blas", "dtrsm");
    find_routine(lapack.dpotrf, "scipy.linalg.cython_lapack", "dpotrf");
    find_routine(lapack.dtrtri, "scipy.linalg.cython_lapack", "dtrtri");
    return lapack;
}

Dissection dissect(const ArrayOf<int>& starts, const ArrayOf<int>& columns, const Array& values,
                   const ArrayOf<int>& places) {
    checked(places, "places", {3, kAny});
    SparseMatrix matrix{to_vector(starts), to_vector(columns), to_vector(values)};
    std::vector<int> ranks = to_vector(places);
    const py::gil_scoped_release released;
    return {std::move(matrix), std::move(ranks)};
}

template <class T>
SparseFactor<T> factorise(const Dissection& dissection, const Array& diagonal,
                          const std::string& instruction_set, int threads) {
    const double* added = checked(diagonal, "diagonal", {dissection.size()});
    const Lapack lapack = scipys_lapack();
    const py::gil_scoped_release released;
    if constexpr (std::is_same_v<T, float>)
        return {dissection, added, lapack, kernels(instruction_set).single_panels, threads};
    else
        return {dissection, added, lapack, kernels(instruction_set).double_panels, threads};
}

template <class T>
ArrayOf<T> solve_sides(const SparseFactor<T>& factor, const ArrayOf<T>& sides, const Array& scale) {
    const T* from = checked(sides, "sides", {factor.size(), kAny});
    const double* diagonal = checked(scale, "scale", {factor.size()});
    const int width = static_cast<int>(sides.shape(1));
    ArrayOf<T> out(Shape{factor.size(), width});
    T* to = out.mutable_data();
    if (width > 0) {
        const py::gil_scoped_release released;
        factor.solve(diagonal, width, from, to);
    }
    return out;
}

Array potentials(const Array& edges, const Array& places, const Array& axes) {
    const double* edge = checked(edges, "edges", {kAny, 7});
    const double* place = checked(places, "places", {kAny, 3, kAny});
    const int dipoles = static_cast<int>(places.shape(0)),
              loops = static_cast<int>(places.shape(2));
    const double* axis = checked(axes, "axes", {3, loops});
    const py::ssize_t count = edges.shape(0);
    Array out(Shape{count, loops});
    double* to = out.mutable_data();
    {
        const py::gil_scoped_release released;
        loop_potentials(count, edge, loops, dipoles, place, axis, to);
    }
    return out;
}

// No array is converted, so that one may be changed in place.
template <class T>
void bind_precision(py::module_& module, const char* name) {
    py::class_<SparseFactor<T>>(module, name)
        .def(py::init(&factorise<T>), py::keep_alive<1, 2>())
        .def("solve", &solve_sides<T>);
    const auto products = [](const ArrayOf<T>& a, const ArrayOf<T>& b) {
        checked(a, "a", {kAny, kAny});
        checked(b, "b", {a.shape(0), a.shape(1)});
        std::vector<double> out(a.shape(1));
        {
            const py::gil_scoped_release released;
            column_products(a.shape(0), static_cast<int>(out.size()), a.data(), b.data(),
                            out.data());
        }
        return to_array(out);
    };
    const auto step = [](const ArrayOf<T>& last, const ArrayOf<T>& now, ArrayOf<T>& next,
                         const Array& earlier) {
        checked(now, "now", {kAny, kAny});
        const py::ssize_t edges = now.shape(0), loops = now.shape(1);
        checked(last, "last", {edges, loops});
        checked(next, "next", {edges, loops});
        checked(earlier, "beside", {loops});
        std::vector<double> diagonal(loops), beside = to_vector(earlier);
        T* to = next.mutable_data();
        {
            const py::gil_scoped_release released;
            lanczos_step(edges, static_cast<int>(loops), last.data(), now.data(), to,
                         diagonal.data(), beside.data());
        }
        return py::make_tuple(to_array(diagonal), to_array(beside));
    };
    const py::arg same = py::arg().noconvert();
    module.def("column_products", products, same, same);
    module.def("lanczos_step", step, same, same, same, py::arg());
}

}  // namespace

void bind_volume(py::module_& module) {
    py::class_<Dissection>(module, "Dissection").def(py::init(&dissect));
    module.def("loop_potentials", &potentials);
    bind_precision<float>(module, "SingleFactor");
    bind_precision<double>(module, "DoubleFactor");
}

}  // namespace aem::bindings
