#include "systems/system.hpp"

#include "bindings.hpp"

namespace aem::bindings {
namespace {

// Python holds a choice as its position in the enumeration.
template <class Choice>
void def_choice(py::class_<System>& system, const char* name, Choice System::* member, int count) {
    system.def_property(
        name, [member](const System& s) { return static_cast<int>(s.*member); },
        [member, count](System& s, int index) {
            if (index < 0 || index >= count) throw InputError("no such choice");
            s.*member = static_cast<Choice>(index);
        });
}

}  // namespace

void bind_system(py::module_& module) {
    py::class_<LowPassFilter>(module, "LowPassFilter")
        .def(py::init<double, double, bool>())
        .def_readonly("cutoff", &LowPassFilter::cutoff)
        .def_readonly("order", &LowPassFilter::order)
        .def_readonly("butterworth", &LowPassFilter::butterworth);

    py::class_<CoilPair>(module, "CoilPair")
        .def(py::init<double, double, int, double, double, std::array<double, 2>>())
        .def_readonly("frequency", &CoilPair::frequency)
        .def_readonly("separation", &CoilPair::separation)
        .def_readonly("axis", &CoilPair::axis);

    py::class_<System> system(module, "System");
    system.def(py::init<>())
        .def("validate", [](const System& s) { validate(s); })
        .def_readwrite("name", &System::name)
        .def_readwrite("base_frequency", &System::base_frequency)
        .def_readwrite("waveform", &System::waveform)
        .def_readwrite("waveform_is_derivative", &System::waveform_is_derivative)
        .def_readwrite("sample_rate", &System::sample_rate)
        .def_readwrite("windows", &System::windows)
        .def_readwrite("filters", &System::filters)
        .def_readwrite("moment", &System::moment)
        .def_readwrite("loop_radius", &System::loop_radius)
        .def_readwrite("loop_vertices", &System::loop_vertices)
        .def_readwrite("coincident", &System::is_coincident)
        .def_readwrite("pairs", &System::pairs)
        .def_readwrite("survey", &System::survey)
        .def_readwrite("receiver_shift", &System::receiver_shift)
        .def_readwrite("has_own_height", &System::has_own_height)
        .def_readwrite("scale", &System::scale)
        .def_readwrite("reference_geometry", &System::reference_geometry);
    def_choice(system, "weighting", &System::weighting, 3);
    def_choice(system, "output", &System::output, 2);
    def_choice(system, "normalisation", &System::normalisation, 3);
}

}  // namespace aem::bindings
