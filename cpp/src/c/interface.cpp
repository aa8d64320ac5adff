// aem.h. It checks pointers and sizes, and turns exceptions into codes; the core does the rest.
#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <new>
#include <string_view>

#include "aem/aem.h"
#include "common/error.hpp"
#include "common/limits.hpp"
#include "forward/forward.hpp"
#include "stm_file.hpp"

struct aem_system {
    aem::ForwardModel model;
    std::vector<double> windows;
    std::string warnings;
    std::size_t pairs;
};

namespace aem {
namespace {

static_assert(int{AEM_GEOMETRY_SIZE} == kElements && int{AEM_TXRX_DX} == kTxRxDx &&
              int{AEM_RX_ROLL} == kRxRoll);
static_assert(AEM_OUTPUT_DBDT == static_cast<int>(Output::kDbDt) &&
              AEM_LINEAR_TAPER == static_cast<int>(Weighting::kLinearTaper) &&
              AEM_PPM_PEAK_TO_PEAK == static_cast<int>(Normalisation::kPpmPeakToPeak));

constexpr std::size_t kMaxFilters = 1000;

aem_status report(aem_status status, std::string_view message, aem_error* error) noexcept {
    if (!error) return status;
    std::size_t length = std::min(message.size(), sizeof error->message - 1);
    // Not in the middle of a character.
    while (length > 0 && length < message.size() && (message[length] & 0xC0) == 0x80) --length;
    error->message[message.copy(error->message, length)] = '\0';
    return status;
}

template <class Work>
aem_status guarded(aem_error* error, Work work) noexcept {
    try {
        work();
        return report(AEM_OK, "", error);
    } catch (const InputError& fault) {
        return report(AEM_BAD_INPUT, fault.what(), error);
    } catch (const std::bad_alloc&) {
        return report(AEM_OUT_OF_MEMORY, "there is not enough memory", error);
    } catch (const std::exception& fault) {
        return report(AEM_FAILED, fault.what(), error);
    } catch (...) {
        return report(AEM_FAILED, "the cause of the failure is not known", error);
    }
}

void require_given(const void* pointer, const char* name) {
    if (!pointer) throw InputError(std::string(name) + " is NULL; it must be given");
}

template <class Number>
void require_range(const char* name, Number value, Number least, Number most) {
    if (value < least || value > most)
        throw InputError(std::string(name) + " is " + std::to_string(value) + "; give " +
                         std::to_string(least) + " to " + std::to_string(most));
}

template <class Choice>
Choice choice(const char* name, int value, Choice last) {
    require_range(name, value, 0, static_cast<int>(last));
    return static_cast<Choice>(value);
}

std::vector<std::array<double, 2>> pairs(const double* values, std::size_t count) {
    std::vector<std::array<double, 2>> rows(count);
    for (std::size_t i = 0; i < count; ++i) rows[i] = {values[2 * i], values[2 * i + 1]};
    return rows;
}

System system_of(const aem_system_spec* given) {
    // A program that was built against an earlier header has a shorter one.
    if (given->size != sizeof *given && given->size != offsetof(aem_system_spec, loop_vertices))
        throw InputError(
            "the spec was not started with aem_system_spec_init(&spec, sizeof spec), or its "
            "header is newer than this library");
    aem_system_spec spec{};
    std::memcpy(&spec, given, given->size);
    if (spec.vertex_count) require_given(spec.loop_vertices, "loop_vertices");
    require_range<std::size_t>("vertex_count", spec.vertex_count, 0, kMaxVertices);
    require_given(spec.waveform, "waveform");
    require_given(spec.windows, "windows");
    if (spec.filter_count) require_given(spec.filters, "filters");
    require_range<std::size_t>("waveform_count", spec.waveform_count, 2, kMaxWaveformSamples);
    require_range<std::size_t>("window_count", spec.window_count, 1, kMaxWindows);
    require_range<std::size_t>("filter_count", spec.filter_count, 0, kMaxFilters);

    System system;
    system.base_frequency = spec.base_frequency;
    system.waveform = pairs(spec.waveform, spec.waveform_count);
    system.waveform_is_derivative = spec.waveform_is_derivative != 0;
    system.sample_rate = spec.sample_rate;
    system.windows = pairs(spec.windows, spec.window_count);
    system.weighting = choice("weighting", spec.weighting, Weighting::kLinearTaper);
    for (const aem_filter* one = spec.filters; one != spec.filters + spec.filter_count; ++one)
        system.filters.push_back({one->cutoff, one->order, one->butterworth != 0});
    system.moment = spec.moment;
    system.loop_radius = spec.loop_radius;
    system.loop_vertices = pairs(spec.loop_vertices, spec.vertex_count);
    system.is_coincident = spec.coincident != 0;
    system.output = choice("output", spec.output, Output::kDbDt);
    std::copy_n(spec.scale, 3, system.scale.begin());
    system.normalisation =
        choice("normalisation", spec.normalisation, Normalisation::kPpmPeakToPeak);
    std::copy_n(spec.reference_geometry, kElements, system.reference_geometry.begin());
    validate(system);
    return system;
}

aem_system* ready(const System& system, const std::vector<std::string>& warnings) {
    const char* chosen = std::getenv("AEM_INSTRUCTION_SET");
    std::vector<Coil> coils;
    for (int axis = 0; axis < system.components(); ++axis) coils.push_back({0, axis});
    std::unique_ptr<aem_system> made(
        new aem_system{ForwardModel({system}, coils, kernels(chosen ? lower(chosen) : "")),
                       {},
                       {},
                       system.pairs.size()});
    for (const auto& window : system.windows)
        made->windows.insert(made->windows.end(), window.begin(), window.end());
    for (const std::string& warning : warnings) made->warnings += warning + "\n";
    return made.release();
}

Derivatives derivatives_of(unsigned wanted, std::size_t layers) {
    require_range<std::size_t>("layers", layers, 1, kMaxLayers);
    if (wanted >= 2 * AEM_BY_EXPONENT)
        throw InputError("wanted names a derivative that does not exist; join AEM_BY_... with |");
    constexpr unsigned kFlags[kProperties] = {AEM_BY_CONDUCTIVITY, AEM_BY_THICKNESS,
                                              AEM_BY_CHARGEABILITY, AEM_BY_TIME_CONSTANT,
                                              AEM_BY_EXPONENT};
    Derivatives found;
    for (int i = 0; i < kProperties; ++i) found.properties[i] = (wanted & kFlags[i]) != 0;
    for (int i = 0; i < kElements; ++i)
        if (wanted & AEM_BY_GEOMETRY(i)) found.geometry.push_back(static_cast<Element>(i));
    return found;
}

}  // namespace
}  // namespace aem

using namespace aem;

const char* aem_version(void) { return AEM_RELEASE; }

int aem_interface_version(void) { return AEM_INTERFACE_VERSION; }

void aem_system_spec_init(aem_system_spec* spec, size_t size) {
    aem_system_spec usual{};
    usual.size = size;
    usual.output = AEM_OUTPUT_DBDT;
    usual.moment = usual.scale[0] = usual.scale[1] = usual.scale[2] = 1;
    if (spec) std::memcpy(spec, &usual, std::min(size, sizeof usual));
}

aem_status aem_system_create(const aem_system_spec* spec, aem_system** system, aem_error* error) {
    return guarded(error, [&] {
        require_given(system, "system");
        *system = nullptr;
        require_given(spec, "spec");
        *system = ready(system_of(spec), {});
    });
}

aem_status aem_system_create_pairs(const aem_coil_pair* pairs, size_t count, aem_system** system,
                                   aem_error* error) {
    return guarded(error, [&] {
        require_given(system, "system");
        *system = nullptr;
        require_given(pairs, "pairs");
        require_range<size_t>("count", count, 1, kMaxWindows);
        System bird;
        for (const aem_coil_pair* one = pairs; one != pairs + count; ++one)
            bird.pairs.push_back({one->frequency, one->separation, one->orientation});
        *system = ready(bird, {});
    });
}

size_t aem_system_pair_count(const aem_system* system) { return system ? system->pairs : 0; }

aem_status aem_system_read(const char* path, aem_system** system, aem_error* error) {
    return guarded(error, [&] {
        require_given(system, "system");
        *system = nullptr;
        require_given(path, "path");
        std::vector<std::string> warnings;
        try {
            const System found = read_stm_file(path, warnings);
            *system = ready(found, warnings);
        } catch (const InputError& fault) {
            // A misspelt key explains the error that its absence causes.
            std::string message = fault.what();
            for (const std::string& warning : warnings) message += "\n" + warning;
            throw InputError(message);
        }
    });
}

void aem_system_free(aem_system* system) { delete system; }

size_t aem_system_window_count(const aem_system* system) {
    return system ? system->windows.size() / 2 : 0;
}

const double* aem_system_windows(const aem_system* system) {
    return system ? system->windows.data() : nullptr;
}

const char* aem_system_warnings(const aem_system* system) {
    return system ? system->warnings.c_str() : "";
}

size_t aem_column_count(unsigned wanted, size_t layers) {
    size_t count = 0;
    guarded(nullptr,
            [&] { count = derivatives_of(wanted, layers).columns(static_cast<int>(layers)); });
    return count;
}

aem_status aem_forward(const aem_system* system, size_t count, size_t layers,
                       const double* conductivity, const double* thickness, const double* geometry,
                       double* primary, double* secondary, int threads, aem_error* error) {
    return aem_derivatives(system, count, layers, conductivity, thickness, geometry, 0, primary,
                           secondary, nullptr, nullptr, threads, error);
}

aem_status aem_derivatives(const aem_system* system, size_t count, size_t layers,
                           const double* conductivity, const double* thickness,
                           const double* geometry, unsigned wanted, double* primary,
                           double* secondary, double* primary_jacobian, double* secondary_jacobian,
                           int threads, aem_error* error) {
    return aem_derivatives_chargeable(system, count, layers, conductivity, thickness, nullptr,
                                      geometry, wanted, primary, secondary, primary_jacobian,
                                      secondary_jacobian, threads, error);
}

aem_status aem_forward_chargeable(const aem_system* system, size_t count, size_t layers,
                                  const double* conductivity, const double* thickness,
                                  const aem_polarisation* polarisation, const double* geometry,
                                  double* primary, double* secondary, int threads,
                                  aem_error* error) {
    return aem_derivatives_chargeable(system, count, layers, conductivity, thickness, polarisation,
                                      geometry, 0, primary, secondary, nullptr, nullptr, threads,
                                      error);
}

aem_status aem_derivatives_chargeable(const aem_system* system, size_t count, size_t layers,
                                      const double* conductivity, const double* thickness,
                                      const aem_polarisation* polarisation, const double* geometry,
                                      unsigned wanted, double* primary, double* secondary,
                                      double* primary_jacobian, double* secondary_jacobian,
                                      int threads, aem_error* error) {
    return guarded(error, [&] {
        require_given(system, "system");
        require_range("threads", threads, 1, kMaxThreads);
        const Derivatives derivatives = derivatives_of(wanted, layers);
        const size_t columns = derivatives.columns(static_cast<int>(layers));
        const size_t elements = derivatives.geometry.size();
        const size_t largest = std::max<size_t>(system->model.rows() * (columns + 1), layers);
        require_range<size_t>("count", count, 0, PTRDIFF_MAX / sizeof(double) / largest);
        if (count == 0) return;
        require_given(conductivity, "conductivity");
        if (layers > 1) require_given(thickness, "thickness");
        require_given(geometry, "geometry");
        require_given(secondary, "secondary");
        if (columns) require_given(secondary_jacobian, "secondary_jacobian");
        Batch batch{count, static_cast<int>(layers), conductivity, thickness, geometry};
        if (polarisation) {
            require_given(polarisation->chargeability, "chargeability");
            require_given(polarisation->time_constant, "time_constant");
            require_given(polarisation->exponent, "exponent");
            batch.polarisation = {polarisation->chargeability, polarisation->time_constant,
                                  polarisation->exponent};
        }

        const size_t coils = system->model.coils() * count;
        std::vector<double> spare(primary ? 0 : coils), rates(coils * elements);
        system->model.run(
            batch, derivatives,
            {primary ? primary : spare.data(), secondary, rates.data(), secondary_jacobian},
            threads);
        for (size_t row = 0; primary_jacobian && row < coils; ++row) {
            double* after = std::fill_n(primary_jacobian + row * columns, columns - elements, 0.0);
            std::copy_n(rates.data() + row * elements, elements, after);
        }
    });
}
