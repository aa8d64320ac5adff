// Builds a system from arrays, and shares it between two threads that each model one height.
// Prints a row for each height and window: the derivatives of Z by the conductivities and height.
#include <aem/aem.h>

#include <cstdio>
#include <future>
#include <memory>
#include <stdexcept>
#include <vector>

using System = std::unique_ptr<aem_system, decltype(&aem_system_free)>;

constexpr std::size_t kWindows = 3, kLayers = 3, kColumns = kLayers + 1;

System helicopter() {
    const double waveform[] = {-5e-3, 0, -4e-3, 1, -1e-4, 1, 0, 0, 15e-3, 0};
    const double windows[2 * kWindows] = {1e-4, 2e-4, 5e-4, 1e-3, 2e-3, 4e-3};
    aem_system_spec spec;
    aem_system_spec_init(&spec, sizeof spec);
    spec.base_frequency = 25;
    spec.waveform = waveform;
    spec.waveform_count = 5;
    spec.windows = windows;
    spec.window_count = kWindows;
    spec.loop_radius = 12;

    aem_system* system;
    aem_error error;
    if (aem_system_create(&spec, &system, &error)) throw std::runtime_error(error.message);
    return {system, aem_system_free};
}

std::vector<double> jacobian_at(const aem_system* system, double height) {
    const double conductivity[kLayers] = {0.01, 0.2, 0.005}, thickness[] = {20, 30};
    const double geometry[AEM_GEOMETRY_SIZE] = {height};
    const unsigned wanted = AEM_BY_CONDUCTIVITY | AEM_BY_GEOMETRY(AEM_TX_HEIGHT);
    std::vector<double> field(3 * kWindows);
    std::vector<double> jacobian(field.size() * aem_column_count(wanted, kLayers));
    aem_error error;
    if (aem_derivatives(system, 1, kLayers, conductivity, thickness, geometry, wanted, nullptr,
                        field.data(), nullptr, jacobian.data(), 1, &error))
        throw std::runtime_error(error.message);
    return jacobian;
}

int main() {
    const System system = helicopter();
    auto low = std::async(std::launch::async, jacobian_at, system.get(), 30.0);
    auto high = std::async(std::launch::async, jacobian_at, system.get(), 60.0);
    for (const auto& jacobian : {low.get(), high.get()})
        for (std::size_t i = 2 * kWindows * kColumns; i < jacobian.size(); ++i)
            std::printf("%.17g%c", jacobian[i], (i + 1) % kColumns ? ' ' : '\n');
}
