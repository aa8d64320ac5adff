#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <initializer_list>
#include <string>

#include "common/error.hpp"

namespace aem::bindings {

namespace py = pybind11;

template <class T>
using ArrayOf = py::array_t<T, py::array::c_style | py::array::forcecast>;
using Array = ArrayOf<double>;
using Shape = std::vector<py::ssize_t>;

constexpr py::ssize_t kAny = -1;

// Every array is checked here before the core sees its pointer.
template <class T>
const T* checked(const ArrayOf<T>& array, const char* name,
                 std::initializer_list<py::ssize_t> shape) {
    bool right = array.ndim() == static_cast<py::ssize_t>(shape.size());
    std::string wanted;
    py::ssize_t axis = 0;
    for (const py::ssize_t length : shape) {
        right = right && (length == kAny || array.shape(axis) == length);
        wanted += (axis++ ? ", " : "") + (length == kAny ? "any" : std::to_string(length));
    }
    if (!right) throw InputError(std::string(name) + " must have the shape (" + wanted + ")");
    return array.data();
}

template <class T>
std::vector<T> to_vector(const ArrayOf<T>& array) {
    return {array.data(), array.data() + array.size()};
}

template <class T>
ArrayOf<T> to_array(const std::vector<T>& values) {
    return ArrayOf<T>(static_cast<py::ssize_t>(values.size()), values.data());
}

void bind_system(py::module_& module);
void bind_forward(py::module_& module);
void bind_inversion(py::module_& module);
void bind_sampling(py::module_& module);
void bind_block_file(py::module_& module);
void bind_neighbours(py::module_& module);
void bind_correlation(py::module_& module);
void bind_volume(py::module_& module);

}  // namespace aem::bindings
