// The Hankel transforms that take the earth's reflection coefficient r to the secondary field.
//
// With H the summed heights and rho the horizontal offset, let P be the integral over the
// wavenumber l of r exp(-l H) J0(l rho). The field along a coil n, from a moment whose image in the
// ground is m, is -(mu0 / 4 pi) (n . grad)(m . grad) P. A loop of radius a multiplies the integrand
// by 2 J1(la) / (la). So every field, and every derivative by the geometry, is a weighted sum of r
// over one grid of wavenumbers.
#pragma once

#include <vector>

#include "common/buffer.hpp"
#include "forward/geometry.hpp"

namespace aem {

// The trapezoid rule in log l.
//
// Its nodes are taken from a fixed lattice, so they do not move with the geometry or the earth, and
// the analytic derivatives are exactly those of the sum.
class WavenumberGrid {
public:
    // `reach` is offset plus loop radius. r is a smooth function of l below `earth_wavenumber`.
    // `phase` is the greatest of any conductivity, in radians.
    void cover(double least_height_sum, double greatest_height_sum, double reach,
               double earth_wavenumber, double phase);

    int size() const { return static_cast<int>(nodes_.size()); }
    const double* nodes() const { return nodes_.data(); }
    const double* weights() const { return weights_.data(); }

private:
    Buffer nodes_, weights_;
    int level_ = -1, first_ = 0;
};

// The wavenumber at which the earth turns from a mirror to a window, at the frequency `omega`.
double earth_wavenumber(double omega, int layers, const double* conductivity,
                        const double* thickness);

// Weights on r for the coils at one position.
class HankelWeights {
public:
    void place(const WavenumberGrid& grid, const Pose& pose, double loop_radius);

    // Tesla for 1 A m^2, and its rate of change. `pose` must lie at the placed position.
    void field(const Pose& pose, double* weights) const;
    void field_rate(const Pose& pose, const Pose& rate, double* weights) const;

private:
    // Each holds l^2 exp(-l H), the loop factor and the rule's weight, times J_n(u) / u^n.
    struct Node {
        double l, b0, b1, b2, b3;
    };

    void add_field(const Vector3& coil, const Vector3& moment, const Vector3& offset,
                   double* weights) const;

    std::vector<Node> nodes_;
};

}  // namespace aem
