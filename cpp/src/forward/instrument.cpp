#include "forward/instrument.hpp"

#include <algorithm>
#include <cmath>

#include "common/error.hpp"
#include "simd/kernels.hpp"

namespace aem {
namespace {

// Tolerances of the window operator. Where the offset is long beside the heights, the field is a
// small difference of large relaxations, and each must be modelled more closely.
constexpr double kTolerance = 3e-4, kFarTolerance = 1e-6;
constexpr double kApproximateSlack = 20;  // times the tolerance
constexpr double kFarReach = 2.0;         // (offset + loop radius) / summed heights

// Each of these sectors of decay rates, in degrees, has a window operator of its own.
constexpr double kSectors[] = {0, 22, 42, 57, 69, 78, 82, 85};
// Errors at complex rates cancel far better, so these operators may be so much less exact.
constexpr double kSectorSlack = 10;

// The factors that take a field in tesla for 1 A m^2 to the system's units: step viii of
// Brodie (2015), section 4.
struct Gains {
    double primary, secondary;
};

Gains gains(const System& system, int axis, double primary_factor) {
    if (system.normalisation == Normalisation::kNone) {
        const double gain = system.moment * system.scale[axis];
        return {gain * primary_factor, gain};
    }
    const Platform platform(system.reference_geometry);
    Vector3 field;
    for (int i = 0; i < 3; ++i) field[i] = dipole_field(platform.pose(i, {}));
    if (std::abs(field[axis]) < 1e-12 * std::hypot(field[0], field[1], field[2])) return {0, 0};
    const double swing = system.normalisation == Normalisation::kPpmPeakToPeak ? 2 : 1;
    return {1e6 / field[axis], 1e6 / (field[axis] * primary_factor * swing)};
}

}  // namespace

Instrument::Instrument(const std::vector<System>& systems, const std::vector<Outlet>& outlets) {
    std::map<int, int> places;  // of the systems, among this instrument's
    for (const Outlet& outlet : outlets) places[outlet.coil.system];
    for (auto& [index, place] : places) {
        place = static_cast<int>(systems_.size());
        systems_.push_back(systems[index]);
    }
    const auto folded = fold_windows(systems_, kTolerance);
    if (!folded)
        throw InputError(
            "the windows cannot be modelled accurately; check the waveform, or model "
            "the early and late windows as separate systems");
    for (const Outlet& outlet : outlets) {
        const int place = places[outlet.coil.system];
        const System& system = systems_[place];
        const Gains gain = gains(system, outlet.coil.axis, folded->primary_factors[place]);
        channels_.push_back({outlet.index, place, probe_for(system, outlet), outlet.first_row,
                             system.rows(), gain.primary, gain.secondary});
    }
    first_ = make_tier(*folded);
}

Instrument::Instrument(const CoilPair& pair, int place, const std::vector<Outlet>& outlets) {
    probes_.push_back({pair.axis, 0, {}, {}, outlets.front().height_index, pair.separation});
    // A coaxial pair's true ratio is negative over a conductor, and is delivered with a plus.
    const double primary = dipole_field(probes_[0].pose(Platform(Geometry{})));
    const double gain = (pair.axis == 0 ? -1e6 : 1e6) / primary;
    const std::complex<double> factor = std::polar(pair.gain, pair.phase * simd::kPi / 180);
    const WindowOperator parts{{2 * simd::kPi * pair.frequency},
                               {{factor.real(), -factor.imag()}, {factor.imag(), factor.real()}},
                               {}};
    for (const Outlet& outlet : outlets) {
        const int part = outlet.coil.axis;
        channels_.push_back({outlet.index, part, 0, outlet.first_row + place, 1,
                             part == 0 ? 1e6 / primary : 0.0, gain, pair.bias[part]});
    }
    first_ = make_tier(parts);
}

int Instrument::probe_for(const System& system, const Outlet& outlet) {
    const bool is_circle = system.loop_vertices.empty() && system.loop_radius > 0;
    const Vertices vertices = is_circle ? circle(system.loop_radius) : system.loop_vertices;
    Probe wanted{outlet.coil.axis, is_circle && !system.is_coincident ? system.loop_radius : 0,
                 nullptr, system.receiver_shift, outlet.height_index};
    for (const Probe& probe : probes_)
        if (probe.loop && probe.loop->vertices() == vertices &&
            probe.loop->is_coincident() == system.is_coincident)
            wanted.loop = probe.loop;
    if (!wanted.loop && !vertices.empty())
        wanted.loop = std::make_shared<Loop>(vertices, system.is_coincident);

    for (std::size_t i = 0; i < probes_.size(); ++i)
        if (probes_[i].axis == wanted.axis && probes_[i].placed_like(wanted))
            return static_cast<int>(i);
    probes_.push_back(wanted);
    return static_cast<int>(probes_.size()) - 1;
}

Instrument::Tier Instrument::make_tier(const WindowOperator& folded) const {
    Tier tier{folded.omega, {}, {}};
    const int parts = 2 * static_cast<int>(folded.omega.size());
    for (const Channel& channel : channels_) {
        const int stride = simd::padded(channel.windows);
        Buffer& matrix = tier.matrices.emplace_back(channel.windows * parts);
        Buffer& transpose = tier.transposes.emplace_back(parts * stride);
        for (int w = 0; w < channel.windows; ++w)
            for (int p = 0; p < parts; ++p)
                matrix[w * parts + p] = transpose[p * stride + w] =
                    channel.secondary_gain * folded.matrices[channel.system][w * parts + p];
    }
    return tier;
}

Instrument::Demand Instrument::demand(const Sounding& s, const Derivatives& wanted,
                                      bool may_approximate) const {
    const double least = decay_sector(s.polarisation, s.layers) * 180 / simd::kPi;
    const double sector = *std::lower_bound(std::begin(kSectors) + wanted.has_polarisation(),
                                            std::end(kSectors) - 1, least);
    const bool is_far = std::any_of(probes_.begin(), probes_.end(), [&](const Probe& probe) {
        return probe.relative_reach(s) > kFarReach;
    });
    return {is_far, sector, may_approximate && !is_far && sector == 0};
}

const Instrument::Tier& Instrument::tier(const Demand& demand) const {
    if (is_pair() || demand == Demand{}) return first_;
    const auto [is_far, sector, is_approximate] = demand;
    const std::lock_guard lock(mutex_);
    const double slack = sector > 0 ? kSectorSlack : is_approximate ? kApproximateSlack : 1;
    for (double tolerance = is_far ? kFarTolerance : kTolerance; !others_.count(demand);
         tolerance = std::min(10 * tolerance, kTolerance)) {
        if (const auto folded =
                fold_windows(systems_, slack * tolerance, sector * simd::kPi / 180, is_far))
            others_.emplace(demand, make_tier(*folded));
        else if (is_approximate)
            others_.emplace(demand, first_);
        else if (tolerance == kTolerance)
            throw InputError(
                "these windows cannot be modelled accurately over ground that is so "
                "chargeable; lower the chargeability or the exponent");
    }
    return others_.at(demand);
}

}  // namespace aem
