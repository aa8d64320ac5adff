// A transmitter loop as its wire.
//
// Only the transverse electric mode returns from layered ground to a closed loop. By Stokes'
// theorem a piece dl of the wire then acts as a horizontal dipole of moment dl x z, with one power
// of the wavenumber less. That holds however the loop is tilted.
#pragma once

#include <array>
#include <vector>

#include "forward/geometry.hpp"

namespace aem {

using Vertices = std::vector<std::array<double, 2>>;

// Positive if they run anticlockwise.
double signed_area(const Vertices& vertices);

// A polygon of the same area, whose field is the circle's.
Vertices circle(double radius);

class Loop {
public:
    // A coincident loop is also the receiver.
    Loop(Vertices vertices, bool is_coincident);

    const Vertices& vertices() const { return vertices_; }
    double size() const { return size_; }  // to its furthest corner
    bool is_coincident() const { return !rings_.empty(); }

    // Adds a quadrature along the wire for 1 A m^2, for a receiver whose image in the ground is
    // there, in the loop's own frame. The field is smooth in the logarithm of the distance, so the
    // points crowd where the wire comes nearest.
    void add_wire(const Vector3& image, std::vector<WirePiece>& pieces) const;

    // A coincident loop's mean field is Neumann's double integral round the wire. It depends only
    // on how far apart two pieces are, so here it is a weighted sum over a few distances.
    struct Ring {
        double distance, weight;
    };
    const std::vector<Ring>& rings() const { return rings_; }

private:
    void make_rings();

    Vertices vertices_;
    double area_, size_ = 0;
    std::vector<Ring> rings_;
};

}  // namespace aem
