// The secondary field of a layered earth in the frequency domain. It knows nothing of waveforms.
#pragma once

#include <string>
#include <vector>

#include "common/buffer.hpp"
#include "forward/forward.hpp"
#include "forward/probe.hpp"

namespace aem {

// Why no system can model this sounding; empty if one may.
std::string sounding_problem(const Sounding& sounding);

// Working storage for one thread. Fields are in tesla for 1 A m^2, with time as exp(i omega t). A
// "part" is the real or imaginary part at one frequency, in the order re, im, re, im...
class FieldSpectra {
public:
    FieldSpectra(const simd::Kernels& kernels, std::vector<double> omega, std::vector<Probe> probes,
                 int layers, Derivatives derivatives, bool is_approximate = false);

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
    int probes_, layers_;
    Derivatives derivatives_;
    bool is_approximate_;
    ProbeWeights weights_;
    Buffer values_, scratch_;
    std::array<Buffer, kProperties> by_layers_;
    std::vector<Dispersion> dispersion_;  // [frequency][layer]
    Buffer spectrum_;
};

}  // namespace aem
