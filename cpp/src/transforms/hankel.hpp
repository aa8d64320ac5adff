// The Hankel transforms that take the earth's reflection coefficient r to the secondary field.
//
// With H the summed heights and rho the horizontal offset, let P be the integral over the
// wavenumber l of r exp(-l H) J0(l rho). The field along a coil n, from a moment whose image in the
// ground is m, is -(mu0 / 4 pi) (n . grad)(m . grad) P. A loop of radius a multiplies the integrand
// by 2 J1(la) / (la). So every field, and every derivative by the geometry, is a weighted sum of r
// over one grid of wavenumbers.
//
// Near the ground nothing ends that sum but the cancelling of the Bessel functions. They are then
// tapered off smoothly over ten cycles, which makes the rule a digital filter.
#pragma once

#include <array>

#include "common/buffer.hpp"
#include "common/limits.hpp"
#include "forward/geometry.hpp"
#include "simd/kernels.hpp"

namespace aem {

// The ranges, in metres, over the sources and receivers that share a grid.
struct Extent {
    double least_height_sum = kMaxLength, greatest_height_sum = 0;
    double nearest = kMaxLength, reach = 0;  // horizontally; the reach includes a loop's radius

    void add(const Pose& pose, double loop_radius);
};

// The trapezoid rule in log l.
//
// Its nodes are taken from a fixed lattice, so they do not move with the geometry or the earth, and
// the analytic derivatives are exactly those of the sum.
class WavenumberGrid {
public:
    // An approximate rule is good to about 1e-3, unless it is tapered, which leaves it exact.
    explicit WavenumberGrid(bool is_approximate = false) : is_approximate_(is_approximate) {}

    // r is a smooth function of l below `earth_wavenumber`. `phase` is the greatest of any
    // conductivity, in radians. A circle's factor cannot be tapered.
    void cover(const Extent& extent, bool may_taper, double earth_wavenumber, double phase);

    // Equal for equal grids.
    std::array<int, 4> key() const { return {level_, first_, size(), is_tapered_}; }
    bool is_tapered() const { return is_tapered_; }
    int size() const { return static_cast<int>(nodes_.size()); }
    const double* nodes() const { return nodes_.data(); }
    const double* weights() const { return weights_.data(); }

private:
    Buffer nodes_, weights_;
    int level_ = -1, first_ = 0;
    bool is_approximate_, is_tapered_ = false;
};

// The wavenumber at which the earth turns from a mirror to a window, at the frequency `omega`.
double earth_wavenumber(double omega, int layers, const double* conductivity,
                        const double* thickness);

// Weights on r for the coils at one position.
class HankelWeights {
public:
    explicit HankelWeights(const simd::Kernels& kernels) : kernels_(kernels) {}

    // A piece of wire `lacks` one power of the wavenumber, and a pair of pieces two.
    void place(const WavenumberGrid& grid, const Pose& pose, double loop_radius, int lacks);

    // Add tesla for 1 A m^2, and its rate of change. `pose` must lie at the placed position.
    void add_field(const Pose& pose, double* weights) const;
    void add_rate(const Pose& pose, const Pose& rate, double* weights) const;

private:
    void scaled_bessels(double offset);

    // Times `level` + `slope` l.
    void add_field(const Vector3& coil, const Vector3& moment, const Vector3& offset, double level,
                   double slope, double* weights) const;

    const simd::Kernels& kernels_;
    const double* l_ = nullptr;
    int size_ = 0;
    Buffer scale_;  // l^2 exp(-l H), the loop factor and the rule's weight
    Buffer b_;      // [n][wavenumber]: that times J_n(u) / u^n
};

}  // namespace aem
