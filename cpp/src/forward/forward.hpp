// The response of a layered earth, and its analytic derivatives.
#pragma once

#include <array>
#include <complex>
#include <cstddef>
#include <memory>
#include <string>
#include <vector>

#include "common/instruction_set.hpp"
#include "forward/geometry.hpp"
#include "forward/polarisation.hpp"
#include "systems/system.hpp"

namespace aem {

struct Sounding {
    int layers = 0;
    const double* conductivity = nullptr;  // [layers], S/m
    const double* thickness = nullptr;     // [layers - 1], m
    Geometry geometry{};

    // [coil], or null: metres by which a coil and its transmitter are above the geometry's. It is
    // read only for systems that have their own height, at the first coil of each.
    const double* height_offset = nullptr;

    // [coil], or null for all. Where the systems are of several surveys, a sounding was measured
    // only by its own survey's coils. The others give 0.
    const bool* is_flown = nullptr;

    Polarisation polarisation{};  // with it, the conductivity is that at DC
};

// Soundings with the same number of layers, as row-major arrays.
struct Batch {
    std::size_t count = 0;
    int layers = 0;
    const double* conductivity = nullptr;  // [count][layers]
    const double* thickness = nullptr;     // [count][layers - 1]
    const double* geometry = nullptr;      // [count][kElements]
    Polarisation polarisation{};           // each [count][layers]

    Sounding operator[](std::size_t i) const;
};

// What each layer has. The halfspace has no thickness.
enum Property : int { kConductivity, kThickness, kChargeability, kTimeConstant, kExponent };
constexpr int kProperties = 5;

constexpr int layers_with(int property, int layers) { return layers - (property == kThickness); }

// Which derivatives are wanted. They form the columns of a Jacobian in this order, and are per
// S/m, per metre, per second and per degree.
struct Derivatives {
    std::array<bool, kProperties> properties{};
    std::vector<Element> geometry{};

    bool has_polarisation() const {
        return properties[kChargeability] || properties[kTimeConstant] || properties[kExponent];
    }
    int layer_columns(int layers) const {
        int count = 0;
        for (int i = 0; i < kProperties; ++i) count += properties[i] * layers_with(i, layers);
        return count;
    }
    int columns(int layers) const {
        return layer_columns(layers) + static_cast<int>(geometry.size());
    }
};

// One component of one system. Axes 0, 1 and 2 are the receiver's X, Y and Z; or, for
// coil pairs, 0 is the in-phase and 1 the quadrature.
struct Coil {
    int system = 0;
    int axis = 2;
};

// Where to write a response. Its rows are the windows of each coil in turn.
struct Response {
    double* primary = nullptr;              // [coil]
    double* secondary = nullptr;            // [row]
    double* primary_by_geometry = nullptr;  // [coil][geometry element asked for]
    double* jacobian = nullptr;             // [row][column], of the secondary field
};

// Systems that are flown together. Building one takes some tens of milliseconds; after that it
// never changes, and any number of threads may use it.
class ForwardModel {
public:
    ForwardModel(const std::vector<System>& systems, std::vector<Coil> coils,
                 const simd::Kernels& kernels = aem::kernels());
    ~ForwardModel();

    int coils() const;
    int rows() const;
    int first_row(int coil) const;             // coil may be coils(), for the end
    const std::vector<double>& omega() const;  // rad/s, at which the earth is modelled

    // [window][part]: takes the real and imaginary parts in turn of a coil's secondary field at
    // those frequencies, in tesla for 1 A m^2, to its windows. It holds for any conductor that is
    // not chargeable.
    std::vector<double> window_matrix(int coil) const;

    // Why this sounding cannot be modelled; empty if it can.
    std::string problem(const Sounding& sounding) const;

    // Each array of `out` has one more leading axis, for the sounding.
    // Throws InputError, before any work, if a sounding has a problem.
    void run(const Batch& batch, const Derivatives& derivatives, const Response& out,
             int threads = 1) const;

    // The primary field alone, [coil]. It does not depend on the height.
    void primary(const Geometry& geometry, double* out) const;

    // Working storage for one thread.
    class Worker {
    public:
        // An approximate model has fewer wavenumbers and frequencies, and errs by about 0.1%.
        // It serves to steer a search.
        Worker(const ForwardModel& model, int layers, const Derivatives& derivatives,
               bool is_approximate = false);
        Worker(Worker&&) noexcept;
        ~Worker();

        // The sounding must have this number of layers, and no problem; and a polarisation, if
        // derivatives by that are wanted.
        void run(const Sounding& sounding, const Response& out);

    private:
        struct State;
        std::unique_ptr<State> state_;
    };

private:
    struct Plan;
    std::unique_ptr<const Plan> plan_;
};

// The secondary field in tesla for 1 A m^2 and a time dependence of exp(i omega t), as
// [axis][frequency].
std::vector<std::complex<double>> frequency_response(const std::vector<double>& frequencies,
                                                     const Sounding& sounding, double loop_radius,
                                                     const simd::Kernels& kernels = aem::kernels());

}  // namespace aem
