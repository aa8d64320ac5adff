#include "forward/probe.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "common/error.hpp"
#include "common/limits.hpp"

namespace aem {
namespace {

struct Position {
    double tx_height, rx_height, offset;
};

// A coil pair's is that of a level bird.
Position position_of(const Probe& probe, const Sounding& sounding) {
    const Geometry& g = sounding.geometry;
    const double height = g[kTxHeight] + probe.height_offset(sounding);
    if (probe.separation > 0) return {height, height, probe.separation};
    const double x = g[kTxRxDx] + probe.shift[0], y = g[kTxRxDy] + probe.shift[1];
    return {height, height + g[kTxRxDz] + probe.shift[2], std::sqrt(x * x + y * y)};
}

double size_of(const Probe& probe) {
    return probe.loop_radius > 0 || !probe.loop ? probe.loop_radius : probe.loop->size();
}

bool is_circle(const Probe& probe, const Sounding& sounding) {
    if (probe.loop_radius == 0) return false;
    const Position at = position_of(probe, sounding);
    return at.tx_height + at.rx_height >= kLeastDistance &&
           probe.relative_reach(sounding) <= kMaxReach;
}

// The height of the lowest corner of a loop, or of the lower coil of a pair.
double lowest_point(const Probe& probe, const Sounding& sounding) {
    const Platform platform(sounding.geometry);
    const Pose pose = probe.pose(platform, probe.height_offset(sounding));
    if (!probe.loop) return pose.tx_height + std::min(pose.offset[2], 0.0);
    double lowest = pose.tx_height;
    for (const auto& [x, y] : probe.loop->vertices())
        lowest = std::min(lowest, platform.piece_pose(pose, {x, y, 0, 0}).tx_height);
    return lowest;
}

}  // namespace

Pose Probe::pose(const Platform& platform, double height_offset) const {
    Pose pose = separation > 0 ? platform.pair_pose(axis, separation) : platform.pose(axis, shift);
    pose.tx_height += height_offset;
    return pose;
}

Pose Probe::rate(const Platform& platform, Element element) const {
    return separation > 0 ? platform.pair_rate(axis, separation, element)
                          : platform.rate(axis, element);
}

double Probe::relative_reach(const Sounding& sounding) const {
    const Position at = position_of(*this, sounding);
    return (at.offset + size_of(*this)) / std::abs(at.tx_height + at.rx_height);
}

std::string Probe::problem(const Sounding& sounding) const {
    if (!(std::abs(height_offset(sounding)) <= kMaxLength)) return "a height offset is not finite";
    const Position at = position_of(*this, sounding);
    if (at.tx_height < 0)
        return "tx_height is " + to_text(at.tx_height) +
               " m, below the ground; heights are positive";
    if (at.rx_height < 0)
        return "the receiver is " + to_text(-at.rx_height) +
               " m below the ground; tx_height + txrx_dz must not be negative";
    if (!loop && std::hypot(at.offset, at.tx_height + at.rx_height) < kLeastDistance)
        return "the transmitter is a dipole on the ground, with the receiver at the same place; "
               "the limit is " +
               to_text(kLeastDistance) + " m. Give it a height, an offset or a loop";
    if (loop && loop->is_coincident()) {
        for (const Element element :
             {kTxRoll, kTxPitch, kTxRxDx, kTxRxDy, kTxRxDz, kRxRoll, kRxPitch})
            if (sounding.geometry[element] != 0)
                return std::string(kElementNames[element]) + " is " +
                       to_text(sounding.geometry[element]) +
                       "; a coincident loop is level and is its own receiver, so give 0";
    }
    if (at.tx_height < 1.01 * size_of(*this) + separation && !is_circle(*this, sounding) &&
        (loop || separation > 0))
        if (const double lowest = lowest_point(*this, sounding); lowest < -1e-6)
            return "as it is tilted, the transmitter reaches " + to_text(-lowest) +
                   " m below the ground; give its attitude relative to the ground's slope";
    return {};
}

ProbeWeights::ProbeWeights(const simd::Kernels& kernels, std::vector<Probe> probes,
                           std::vector<Element> elements, bool is_approximate)
    : probes_(std::move(probes)),
      elements_(std::move(elements)),
      grid_(is_approximate),
      hankel_(kernels) {
    for (int p = 0; p < static_cast<int>(probes_.size()); ++p) {
        if (p == 0 || !probes_[p].placed_like(probes_[p - 1])) placements_.push_back({p, p});
        ++placements_.back().end;
    }
}

bool ProbeWeights::has_moved(const Sounding& sounding) const {
    return valid_ == 0 || sounding.geometry != geometry_ ||
           std::any_of(placements_.begin(), placements_.end(), [&](const Placement& at) {
               return at.height_offset != probes_[at.first].height_offset(sounding);
           });
}

void ProbeWeights::place(const Sounding& sounding, const Platform& platform) {
    geometry_ = sounding.geometry;
    valid_ = 0;
    extent_ = {};
    // One source that is too near the ground for a circle decides for all, as they share the grid.
    const auto any = [&](auto is) { return std::any_of(probes_.begin(), probes_.end(), is); };
    may_taper_ =
        !any([&](const Probe& probe) { return is_circle(probe, sounding); }) ||
        any([&](const Probe& probe) { return probe.relative_reach(sounding) > kMaxReach; });
    for (Placement& at : placements_) {
        const Probe& probe = probes_[at.first];
        at.height_offset = probe.height_offset(sounding);
        at.is_wire = probe.loop && (may_taper_ || !is_circle(probe, sounding));
        const Pose whole = probe.pose(platform, at.height_offset);
        at.pieces.clear();
        if (at.is_wire && !probe.loop->is_coincident())
            probe.loop->add_wire(platform.image(whole), at.pieces);
        for (int i = 0; i < dipoles(at); ++i)
            extent_.add(dipole(at, i, platform, whole), at.is_wire ? 0 : probe.loop_radius);
    }
}

int ProbeWeights::dipoles(const Placement& at) const {
    if (!at.is_wire) return 1;
    return static_cast<int>(at.pieces.size() + probes_[at.first].loop->rings().size());
}

Pose ProbeWeights::dipole(const Placement& at, int index, const Platform& platform,
                          Pose whole) const {
    if (!at.is_wire) return whole;
    if (!at.pieces.empty()) return platform.piece_pose(whole, at.pieces[index]);
    const auto [distance, weight] = probes_[at.first].loop->rings()[index];
    return {{0, 0, weight}, {0, 0, whole.coil[2]}, {distance, 0, 0}, whole.tx_height};
}

void ProbeWeights::add_weights(const Placement& at, const Platform& platform, double* weights) {
    const bool is_rings = at.is_wire && at.pieces.empty();
    const std::size_t size = grid_.size(), stride = size * probes_.size();
    for (int i = 0; i < dipoles(at); ++i) {
        for (int p = at.first; p < at.end; ++p) {
            const Probe& probe = probes_[p];
            const Pose pose = dipole(at, i, platform, probe.pose(platform, at.height_offset));
            if (p == at.first)
                hankel_.place(grid_, pose, at.is_wire ? 0 : probe.loop_radius,
                              at.is_wire + is_rings);
            double* out = weights + p * size;
            hankel_.add_field(pose, out);
            for (const Element element : elements_) {
                Pose rate = probe.rate(platform, element);
                if (is_rings) {
                    rate = {{}, {}, {}, rate.tx_height};
                } else if (at.is_wire) {
                    rate = platform.piece_rate(rate, at.pieces[i], element);
                }
                hankel_.add_rate(pose, rate, out += stride);
            }
        }
    }
}

const double* ProbeWeights::compute(const Sounding& sounding, const Platform& platform,
                                    double earth_wavenumber, double phase) {
    if (has_moved(sounding)) place(sounding, platform);
    grid_.cover(extent_, may_taper_, earth_wavenumber, phase);
    for (std::size_t i = 0; i < valid_; ++i)
        if (kept_[i].grid == grid_.key()) return kept_[i].weights.data();

    if (valid_ == kept_.size()) kept_.emplace_back();
    Kept& kept = kept_[valid_++];
    kept.grid = grid_.key();
    kept.weights.assign(probes_.size() * (1 + elements_.size()) * grid_.size(), 0.0);
    for (const Placement& at : placements_) add_weights(at, platform, kept.weights.data());
    return kept.weights.data();
}

}  // namespace aem
