#include "forward/geometry.hpp"

#include <cmath>

#include "simd/kernels.hpp"

namespace aem {
namespace {

using Matrix3 = std::array<Vector3, 3>;

constexpr double kRadian = simd::kPi / 180;
constexpr double kMu0Over4Pi = 1e-7;

double dot(const Vector3& a, const Vector3& b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

Vector3 column(const Matrix3& m, int j) { return {m[0][j], m[1][j], m[2][j]}; }

// Rx Ry Rz. A rotation's derivative has the same pattern with (cos, sin, 1) -> (-sin, cos, 0).
struct Turn {
    double cos, sin, axis;

    Turn rate() const { return {-sin * kRadian, cos * kRadian, 0.0}; }
};

Matrix3 compose(Turn x, Turn y, Turn z) {
    const Matrix3 yz{{{y.cos * z.cos, -y.cos * z.sin, y.sin * z.axis},
                      {y.axis * z.sin, y.axis * z.cos, 0.0},
                      {-y.sin * z.cos, y.sin * z.sin, y.cos * z.axis}}};
    Matrix3 m;
    for (int j = 0; j < 3; ++j) {
        m[0][j] = x.axis * yz[0][j];
        m[1][j] = x.cos * yz[1][j] - x.sin * yz[2][j];
        m[2][j] = x.sin * yz[1][j] + x.cos * yz[2][j];
    }
    return m;
}

std::array<Matrix3, 4> rotation_and_rates(const double* degrees) {
    const auto turn = [](double angle) {
        return Turn{std::cos(angle * kRadian), std::sin(angle * kRadian), 1.0};
    };
    const Turn x = turn(degrees[0]), y = turn(degrees[1]), z = turn(degrees[2]);
    return {compose(x, y, z), compose(x.rate(), y, z), compose(x, y.rate(), z),
            compose(x, y, z.rate())};
}

bool turns_transmitter(Element element) { return element >= kTxRoll && element <= kTxYaw; }

// `turn` is a rotation or its derivative.
Pose turned_pair(const Matrix3& turn, int axis, double separation, double height) {
    Pose pose{column(turn, axis), column(turn, axis), column(turn, 0), height};
    for (double& part : pose.offset) part *= separation;
    pose.tx_height -= pose.offset[2] / 2;
    return pose;
}

Pose turned_piece(const Matrix3& turn, Pose pose, const WirePiece& piece) {
    const Vector3 place{piece.x, piece.y, 0}, length{piece.dx, piece.dy, 0};
    pose.moment = {dot(turn[1], length), -dot(turn[0], length), 0};
    for (int i = 0; i < 3; ++i) pose.offset[i] -= dot(turn[i], place);
    pose.tx_height += dot(turn[2], place);
    return pose;
}

}  // namespace

Platform::Platform(const Geometry& geometry)
    : geometry_(geometry),
      tx_(rotation_and_rates(&geometry[kTxRoll])),
      rx_(rotation_and_rates(&geometry[kRxRoll])) {}

Pose Platform::pose(int axis, const Vector3& shift) const {
    Pose pose{column(tx_[0], 2), column(rx_[0], axis), shift, geometry_[kTxHeight]};
    for (int i = 0; i < 3; ++i) pose.offset[i] += geometry_[kTxRxDx + i];
    return pose;
}

Pose Platform::rate(int axis, Element element) const {
    Pose rate;
    if (element == kTxHeight) {
        rate.tx_height = 1;
    } else if (element <= kTxYaw) {
        rate.moment = column(tx_[1 + element - kTxRoll], 2);
    } else if (element <= kTxRxDz) {
        rate.offset[element - kTxRxDx] = 1;
    } else {
        rate.coil = column(rx_[1 + element - kRxRoll], axis);
    }
    return rate;
}

Pose Platform::pair_pose(int axis, double separation) const {
    return turned_pair(tx_[0], axis, separation, geometry_[kTxHeight]);
}

Pose Platform::pair_rate(int axis, double separation, Element element) const {
    return turned_pair(turns_transmitter(element) ? tx_[1 + element - kTxRoll] : Matrix3{}, axis,
                       separation, element == kTxHeight);
}

Pose Platform::piece_pose(const Pose& whole, const WirePiece& piece) const {
    return turned_piece(tx_[0], whole, piece);
}

Pose Platform::piece_rate(const Pose& whole, const WirePiece& piece, Element element) const {
    return turned_piece(turns_transmitter(element) ? tx_[1 + element - kTxRoll] : Matrix3{}, whole,
                        piece);
}

Vector3 Platform::image(const Pose& pose) const {
    const Vector3 offset{pose.offset[0], pose.offset[1], -pose.height_sum()};
    return {dot(column(tx_[0], 0), offset), dot(column(tx_[0], 1), offset),
            dot(column(tx_[0], 2), offset)};
}

double dipole_field(const Pose& p) {
    const double r2 = dot(p.offset, p.offset);
    const double along = dot(p.moment, p.offset) * dot(p.coil, p.offset) / r2;
    return kMu0Over4Pi * (3 * along - dot(p.moment, p.coil)) / (r2 * std::sqrt(r2));
}

double dipole_field_rate(const Pose& p, const Pose& rate) {
    const double r2 = dot(p.offset, p.offset), stretch = dot(p.offset, rate.offset) / r2;
    const double m = dot(p.moment, p.offset), c = dot(p.coil, p.offset);
    const double dm = dot(rate.moment, p.offset) + dot(p.moment, rate.offset);
    const double dc = dot(rate.coil, p.offset) + dot(p.coil, rate.offset);
    const double along = (dm * c + m * dc - 5 * stretch * m * c) / r2;
    const double across =
        dot(rate.moment, p.coil) + dot(p.moment, rate.coil) - 3 * stretch * dot(p.moment, p.coil);
    return kMu0Over4Pi * (3 * along - across) / (r2 * std::sqrt(r2));
}

}  // namespace aem
