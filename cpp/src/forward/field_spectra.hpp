// The secondary field of a layered earth in the frequency domain. It knows nothing of waveforms.
#pragma once

#include <string>
#include <vector>

#include "common/buffer.hpp"
#include "forward/forward.hpp"
#include "transforms/hankel.hpp"

namespace aem {

// One component of the field at one receiver.
struct Probe {
    int axis = 2;
    double loop_radius = 0;
    Vector3 shift{};
    int height_index = -1;  // into a sounding's height offsets; -1 for none

    double height_offset(const Sounding& sounding) const {
        return height_index < 0 || !sounding.height_offset ? 0.0
                                                           : sounding.height_offset[height_index];
    }

    bool placed_like(const Probe& other) const {
        return loop_radius == other.loop_radius && shift == other.shift &&
               height_index == other.height_index;
    }
};

// Why this sounding cannot be modelled; empty if it can.
std::string sounding_problem(const std::vector<Probe>& probes, const Sounding& sounding);

// The greatest offset plus loop radius, over the least sum of heights.
double relative_reach(const std::vector<Probe>& probes, const Sounding& sounding);

// Working storage for one thread. Fields are in tesla for 1 A m^2, with time as exp(i omega t). A
// "part" is the real or imaginary part at one frequency, in the order re, im, re, im...
class FieldSpectra {
public:
    FieldSpectra(const simd::Kernels& kernels, std::vector<double> omega, std::vector<Probe> probes,
                 int layers, Derivatives derivatives);

    // The sounding must have no problem.
    void compute(const Sounding& sounding, const Platform& platform);

    int parts() const { return 2 * static_cast<int>(omega_.size()); }
    int layer_stride() const;

    const double* field(int probe) const;                     // [part]
    const double* by_geometry(int probe, int element) const;  // [part]; element counts those asked
    const double* by_layers(int probe, int property) const;   // [part][layer_stride]

private:
    int geometry_integral(int probe, int element) const;
    void disperse(const Sounding& sounding);
    void chain_dispersion(const Sounding& sounding);

    const simd::Kernels& kernels_;
    std::vector<double> omega_;
    std::vector<Probe> probes_;
    int layers_;
    Derivatives derivatives_;
    WavenumberGrid grid_;
    HankelWeights hankel_;
    Buffer weights_, values_, scratch_;
    std::array<Buffer, kProperties> by_layers_;
    std::vector<Dispersion> dispersion_;  // [frequency][layer]
    Buffer spectrum_;
};

}  // namespace aem
