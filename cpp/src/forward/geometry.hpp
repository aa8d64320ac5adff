// Where the transmitter and receiver are, and the field that passes straight between them.
//
// x points along the flight, y to the left and z up. Angles are in degrees: left side up, nose down
// and a left turn are positive. A body's axes are the columns of Rx(roll) Ry(pitch) Rz(yaw).
#pragma once

#include <array>

namespace aem {

enum Element : int {
    kTxHeight,
    kTxRoll,
    kTxPitch,
    kTxYaw,
    kTxRxDx,  // receiver minus transmitter
    kTxRxDy,
    kTxRxDz,
    kRxRoll,
    kRxPitch,
    kRxYaw,
    kElements
};

constexpr std::array<const char*, kElements> kElementNames = {
    "tx_height", "tx_roll", "tx_pitch", "tx_yaw",   "txrx_dx",
    "txrx_dy",   "txrx_dz", "rx_roll",  "rx_pitch", "rx_yaw"};

using Geometry = std::array<double, kElements>;
using Vector3 = std::array<double, 3>;

// A transmitter and one receiver coil. It also serves for the rate at which they change.
struct Pose {
    Vector3 moment{};  // along the transmitter's axis
    Vector3 coil{};    // along the coil's axis
    Vector3 offset{};  // m, receiver minus transmitter
    double tx_height = 0;

    double height_sum() const { return 2 * tx_height + offset[2]; }
};

// A piece of a loop's wire, in the loop's own frame: where it is, and its length along x and y
// over the loop's area.
struct WirePiece {
    double x, y, dx, dy;
};

// The poses of the X, Y and Z coils for one geometry, and their derivatives by its elements.
class Platform {
public:
    explicit Platform(const Geometry& geometry);

    // `shift` moves this coil away from the geometry's receiver position.
    Pose pose(int axis, const Vector3& shift) const;
    Pose rate(int axis, Element element) const;  // per metre or per degree

    // The same for two coils along one axis of a rigid bird, the receiver `separation` ahead. The
    // bird's centre and attitude are those of the geometry's transmitter.
    Pose pair_pose(int axis, double separation) const;
    Pose pair_rate(int axis, double separation, Element element) const;

    // A piece of the wire as the dipole that it stands for, from the whole loop's pose or rate.
    Pose piece_pose(const Pose& whole, const WirePiece& piece) const;
    Pose piece_rate(const Pose& whole, const WirePiece& piece, Element element) const;

    // Where the receiver's image in the ground is, in the transmitter's own frame.
    Vector3 image(const Pose& pose) const;

private:
    using Matrix3 = std::array<Vector3, 3>;
    Geometry geometry_;
    std::array<Matrix3, 4> tx_, rx_;  // the rotation, then its derivatives by roll, pitch and yaw
};

// The free-space field along the coil in tesla, for a moment of 1 A m^2. NaN at zero offset.
double dipole_field(const Pose& pose);
double dipole_field_rate(const Pose& pose, const Pose& rate);

}  // namespace aem
