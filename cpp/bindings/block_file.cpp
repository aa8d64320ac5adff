#include "systems/block_file.hpp"

#include <pybind11/functional.h>

#include "bindings.hpp"
#include "systems/stm.hpp"

namespace aem::bindings {

void bind_block_file(py::module_& module) {
    constexpr auto kInside = py::return_value_policy::reference_internal;
    py::class_<Entry>(module, "Entry")
        .def(py::init<std::string, std::string, int>())
        .def_readonly("key", &Entry::key)
        .def_readonly("value", &Entry::value)
        .def_readonly("line", &Entry::line);
    py::class_<Block>(module, "Block")
        .def_readonly("name", &Block::name)
        .def_readonly("line", &Block::line)
        .def_readonly("entries", &Block::entries)
        .def_readonly("blocks", &Block::blocks)
        .def("find", &Block::find, kInside)
        .def("find_block", &Block::find_block, kInside)
        .def("require", &Block::require, kInside)
        .def("require_block", &Block::require_block, kInside)
        .def("unknown", &Block::unknown)
        .def("place", &Block::place)
        .def("numbers", &Block::numbers)
        .def("number", &Block::number)
        .def("flag", &Block::flag)
        .def("choice", &Block::choice);
    module.def("parse_blocks", &parse_blocks);
    module.def("nearest_name", &nearest_name);
    module.def("read_stm", [](const Block& file, const FileLoader& load, const py::function& warn) {
        std::vector<std::string> warnings;
        // A misspelt key explains the error that its absence causes, so warnings come first.
        const auto report = [&] {
            for (const std::string& warning : warnings) warn(warning);
        };
        try {
            System system = read_stm(file, load, warnings);
            report();
            return system;
        } catch (const InputError&) {
            report();
            throw;
        }
    });
}

}  // namespace aem::bindings
