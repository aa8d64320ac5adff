#include "bindings.hpp"
#include "common/instruction_set.hpp"
#include "common/limits.hpp"

PYBIND11_MODULE(_core, module) {
    using namespace aem::bindings;
    module.doc() = "The compiled core of aem. Private: use the Python interface.";

    py::register_exception_translator([](std::exception_ptr error) {
        try {
            if (error) std::rethrow_exception(error);
        } catch (const aem::InputError& input) {
            // A message may quote a user's text cut off in the middle of a character.
            const auto message = py::bytes(input.what()).attr("decode")("utf-8", "replace");
            py::set_error(py::module_::import("aem.errors").attr("InputError"), message);
        }
    });
    module.attr("MAX_LAYERS") = aem::kMaxLayers;
    module.attr("MAX_THREADS") = aem::kMaxThreads;
    module.def("instruction_sets", &aem::instruction_sets);
    bind_system(module);
    bind_forward(module);
    bind_inversion(module);
    bind_sampling(module);
    bind_block_file(module);
    bind_neighbours(module);
    bind_correlation(module);
    bind_volume(module);
}
