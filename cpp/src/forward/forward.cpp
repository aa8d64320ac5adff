#include "forward/forward.hpp"

#include <algorithm>
#include <cmath>
#include <map>
#include <mutex>
#include <optional>
#include <utility>

#include "common/error.hpp"
#include "common/limits.hpp"
#include "common/parallel.hpp"
#include "forward/field_spectra.hpp"
#include "simd/kernels.hpp"
#include "transforms/window_operator.hpp"

namespace aem {
namespace {

// Tolerances of the window operator. Where the offset is long beside the heights, the field is a
// small difference of large relaxations, and each must be modelled more closely.
constexpr double kTolerance = 3e-4, kFarTolerance = 1e-6;
constexpr double kFarReach = 2.0;  // (offset + loop radius) / summed heights

// Each of these sectors of decay rates, in degrees, has a window operator of its own.
constexpr double kSectors[] = {0, 22, 42, 57, 69, 78, 82, 85};
// Errors at complex rates cancel far better, so these operators may be so much less exact.
constexpr double kSectorSlack = 10;

// Which window operator a sounding needs.
struct Demand {
    bool is_far;
    double sector;  // degrees

    bool operator<(const Demand& other) const {
        return std::pair(is_far, sector) < std::pair(other.is_far, other.sector);
    }
};

Demand demand_of(const std::vector<Probe>& probes, const Sounding& s, const Derivatives& wanted) {
    const double sector = decay_sector(s.polarisation, s.layers) * 180 / simd::kPi;
    return {relative_reach(probes, s) > kFarReach,
            *std::lower_bound(std::begin(kSectors) + wanted.has_polarisation(),
                              std::end(kSectors) - 1, sector)};
}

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

void require_layers(int layers) {
    if (layers < 1 || layers > kMaxLayers)
        throw InputError("the earth has " + std::to_string(layers) +
                         " layers; the limits are 1 and " + std::to_string(kMaxLayers));
}

}  // namespace

Sounding Batch::operator[](std::size_t i) const {
    Sounding sounding{layers, conductivity + i * layers, thickness + i * (layers - 1), {}};
    std::copy_n(geometry + i * kElements, kElements, sounding.geometry.begin());
    sounding.polarisation = polarisation + i * layers;
    return sounding;
}

struct ForwardModel::Plan {
    struct Channel {
        int system, probe, first_row, windows;
        Gains gain;
    };

    // The window operator of each channel, in the system's units.
    struct Tier {
        std::vector<double> omega;
        std::vector<Buffer> matrices;    // [window][part]
        std::vector<Buffer> transposes;  // [part][padded(windows)]
    };

    const simd::Kernels* kernels;
    std::vector<System> systems;
    std::vector<Probe> probes;  // coils that differ only in their waveform share one
    std::vector<Channel> channels;
    int rows = 0;
    Tier near;

    int probe_for(const Probe& wanted) {
        for (std::size_t i = 0; i < probes.size(); ++i)
            if (probes[i].axis == wanted.axis && probes[i].placed_like(wanted))
                return static_cast<int>(i);
        probes.push_back(wanted);
        return static_cast<int>(probes.size()) - 1;
    }

    Pose pose(const Platform& platform, const Channel& channel) const {
        return platform.pose(probes[channel.probe].axis, probes[channel.probe].shift);
    }

    Tier make_tier(const WindowOperator& folded) const {
        Tier tier{folded.omega, {}, {}};
        const int parts = 2 * static_cast<int>(folded.omega.size());
        for (const Channel& channel : channels) {
            const int stride = simd::padded(channel.windows);
            Buffer& matrix = tier.matrices.emplace_back(channel.windows * parts);
            Buffer& transpose = tier.transposes.emplace_back(parts * stride);
            for (int w = 0; w < channel.windows; ++w)
                for (int p = 0; p < parts; ++p)
                    matrix[w * parts + p] = transpose[p * stride + w] =
                        channel.gain.secondary * folded.matrices[channel.system][w * parts + p];
        }
        return tier;
    }

    // Few surveys need any but the first, so the others are folded on first use.
    const Tier& tier(const Demand& demand) const {
        if (!demand.is_far && demand.sector == 0) return near;
        const std::lock_guard lock(mutex_);
        const double slack = demand.sector > 0 ? kSectorSlack : 1;
        for (double tolerance = demand.is_far ? kFarTolerance : kTolerance; !others_.count(demand);
             tolerance = std::min(10 * tolerance, kTolerance)) {
            if (const auto folded =
                    fold_windows(systems, slack * tolerance, demand.sector * simd::kPi / 180))
                others_.emplace(demand, make_tier(*folded));
            else if (tolerance == kTolerance)
                throw InputError(
                    "these windows cannot be modelled accurately over ground that is so "
                    "chargeable; lower the chargeability or the exponent");
        }
        return others_.at(demand);
    }

private:
    mutable std::mutex mutex_;
    mutable std::map<Demand, Tier> others_;
};

ForwardModel::ForwardModel(const std::vector<System>& systems, std::vector<Coil> coils,
                           const simd::Kernels& kernels) {
    if (coils.empty()) throw InputError("there is no component to model");
    for (const Coil& coil : coils)
        if (coil.system < 0 || coil.system >= static_cast<int>(systems.size()) || coil.axis < 0 ||
            coil.axis > 2)
            throw InputError("a coil names a system or an axis that does not exist");
    const auto folded = fold_windows(systems, kTolerance);
    if (!folded)
        throw InputError(
            "the windows cannot be modelled accurately; check the waveform, or model "
            "the early and late windows as separate systems");

    auto plan = std::make_unique<Plan>();
    plan->kernels = &kernels;
    plan->systems = systems;
    for (const auto [index, axis] : coils) {
        const System& system = systems[index];
        const auto first =
            std::find_if(coils.begin(), coils.end(),
                         [wanted = index](const Coil& coil) { return coil.system == wanted; });
        const int height_index =
            system.has_own_height ? static_cast<int>(first - coils.begin()) : -1;
        const int probe =
            plan->probe_for({axis, system.loop_radius, system.receiver_shift, height_index});
        const int windows = static_cast<int>(system.windows.size());
        plan->channels.push_back({index, probe, plan->rows, windows,
                                  gains(system, axis, folded->primary_factors[index])});
        plan->rows += windows;
    }
    plan->near = plan->make_tier(*folded);
    plan_ = std::move(plan);
}

ForwardModel::~ForwardModel() = default;

int ForwardModel::coils() const { return static_cast<int>(plan_->channels.size()); }

int ForwardModel::rows() const { return plan_->rows; }

int ForwardModel::first_row(int coil) const {
    return coil < coils() ? plan_->channels[coil].first_row : rows();
}

const std::vector<double>& ForwardModel::omega() const { return plan_->near.omega; }

std::vector<double> ForwardModel::window_matrix(int coil) const {
    const Buffer& matrix = plan_->near.matrices.at(coil);
    return {matrix.begin(), matrix.end()};
}

std::string ForwardModel::problem(const Sounding& sounding) const {
    return sounding_problem(plan_->probes, sounding);
}

void ForwardModel::primary(const Geometry& geometry, double* out) const {
    const Platform platform(geometry);
    for (const auto& channel : plan_->channels)
        *out++ = channel.gain.primary * dipole_field(plan_->pose(platform, channel));
}

void ForwardModel::run(const Batch& batch, const Derivatives& derivatives, const Response& out,
                       int threads) const {
    require_layers(batch.layers);
    if (derivatives.has_polarisation() && !batch.polarisation.chargeability)
        throw InputError("derivatives by the polarisation need an earth that has one; give it");
    for (std::size_t i = 0; i < batch.count; ++i)
        if (const auto why = problem(batch[i]); !why.empty())
            throw InputError(batch.count > 1 ? "model " + std::to_string(i) + ": " + why : why);
    const std::size_t elements = derivatives.geometry.size();
    const std::size_t columns = derivatives.columns(batch.layers);
    parallel_for(batch.count, threads, [&] {
        return [&, worker = Worker(*this, batch.layers, derivatives)](std::size_t i) mutable {
            worker.run(batch[i], {out.primary + i * coils(), out.secondary + i * rows(),
                                  out.primary_by_geometry + i * coils() * elements,
                                  out.jacobian + i * rows() * columns});
        };
    });
}

struct ForwardModel::Worker::State {
    const Plan& plan;
    Derivatives derivatives;
    Buffer product;
    std::map<Demand, std::pair<const Plan::Tier&, FieldSpectra>> tiers;
};

ForwardModel::Worker::Worker(const ForwardModel& model, int layers,
                             const Derivatives& derivatives) {
    require_layers(layers);
    for (const Element element : derivatives.geometry)
        if (element < 0 || element >= kElements) throw InputError("no such geometry element");
    const Plan& plan = *model.plan_;
    state_.reset(
        new State{plan, derivatives, Buffer(simd::padded(plan.rows) * simd::padded(layers)), {}});
}

ForwardModel::Worker::Worker(Worker&&) noexcept = default;

ForwardModel::Worker::~Worker() = default;

void ForwardModel::Worker::run(const Sounding& sounding, const Response& out) {
    const Plan& plan = state_->plan;
    const Derivatives& wanted = state_->derivatives;
    const Demand demand = demand_of(plan.probes, sounding, wanted);
    auto found = state_->tiers.find(demand);
    if (found == state_->tiers.end()) {
        const Plan::Tier& tier = plan.tier(demand);
        FieldSpectra spectra(*plan.kernels, tier.omega, plan.probes, sounding.layers, wanted);
        found = state_->tiers.try_emplace(demand, tier, std::move(spectra)).first;
    }
    const Plan::Tier& tier = found->second.first;
    FieldSpectra& spectra = found->second.second;
    double* product = state_->product.data();
    const Platform platform(sounding.geometry);
    spectra.compute(sounding, platform);

    const int layers = sounding.layers, columns = wanted.columns(layers);
    const int elements = static_cast<int>(wanted.geometry.size());
    for (std::size_t coil = 0; coil < plan.channels.size(); ++coil) {
        const Plan::Channel& channel = plan.channels[coil];
        const auto window_vector = [&](const double* parts, double* to, int step) {
            plan.kernels->multiply(1, spectra.parts(), simd::padded(channel.windows), parts,
                                   tier.transposes[coil].data(), product);
            for (int w = 0; w < channel.windows; ++w) to[w * step] = product[w];
        };
        const auto window_matrix = [&](const double* parts, int count, double* to) {
            plan.kernels->multiply(channel.windows, spectra.parts(), spectra.layer_stride(),
                                   tier.matrices[coil].data(), parts, product);
            for (int w = 0; w < channel.windows; ++w)
                std::copy_n(product + w * spectra.layer_stride(), count, to + w * columns);
        };

        const Pose pose = plan.pose(platform, channel);
        out.primary[coil] = channel.gain.primary * dipole_field(pose);
        window_vector(spectra.field(channel.probe), out.secondary + channel.first_row, 1);
        if (columns == 0) continue;

        double* jacobian = out.jacobian + channel.first_row * columns;
        for (int property = 0; property < kProperties; ++property) {
            if (!wanted.properties[property]) continue;
            const int count = layers_with(property, layers);
            window_matrix(spectra.by_layers(channel.probe, property), count, jacobian);
            jacobian += count;
        }
        for (int i = 0; i < elements; ++i) {
            const Pose rate = platform.rate(plan.probes[channel.probe].axis, wanted.geometry[i]);
            out.primary_by_geometry[coil * elements + i] =
                channel.gain.primary * dipole_field_rate(pose, rate);
            window_vector(spectra.by_geometry(channel.probe, i), jacobian + i, columns);
        }
    }
}

std::vector<std::complex<double>> frequency_response(const std::vector<double>& frequencies,
                                                     const Sounding& sounding, double loop_radius,
                                                     const simd::Kernels& kernels) {
    require_layers(sounding.layers);
    if (!(loop_radius >= 0)) throw InputError("the loop radius must not be negative");
    const std::vector<Probe> probes{
        {0, loop_radius, {}}, {1, loop_radius, {}}, {2, loop_radius, {}}};
    if (const auto why = sounding_problem(probes, sounding); !why.empty()) throw InputError(why);
    std::vector<double> omega;
    for (const double frequency : frequencies) {
        if (!(frequency > 0 && frequency < 1e12)) throw InputError("frequencies must be positive");
        omega.push_back(2 * simd::kPi * frequency);
    }
    if (omega.empty()) return {};

    FieldSpectra spectra(kernels, omega, probes, sounding.layers, {});
    spectra.compute(sounding, Platform(sounding.geometry));
    std::vector<std::complex<double>> field;
    for (int axis = 0; axis < 3; ++axis)
        for (int part = 0; part < spectra.parts(); part += 2)
            field.emplace_back(spectra.field(axis)[part], spectra.field(axis)[part + 1]);
    return field;
}

}  // namespace aem
