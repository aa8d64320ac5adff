#include "forward/forward.hpp"

#include <algorithm>
#include <cmath>
#include <deque>
#include <map>
#include <utility>

#include "common/error.hpp"
#include "common/limits.hpp"
#include "common/parallel.hpp"
#include "forward/field_spectra.hpp"
#include "forward/instrument.hpp"
#include "simd/kernels.hpp"

namespace aem {
namespace {

void require_layers(int layers) {
    if (layers < 1 || layers > kMaxLayers)
        throw InputError("the earth has " + std::to_string(layers) +
                         " layers; the limits are 1 and " + std::to_string(kMaxLayers));
}

bool is_flown(const Instrument& instrument, const Sounding& sounding) {
    return !sounding.is_flown || sounding.is_flown[instrument.channels().front().coil];
}

}  // namespace

Sounding Batch::operator[](std::size_t i) const {
    Sounding sounding{layers, conductivity + i * layers, thickness + i * (layers - 1), {}};
    std::copy_n(geometry + i * kElements, kElements, sounding.geometry.begin());
    sounding.polarisation = polarisation + i * layers;
    return sounding;
}

struct ForwardModel::Plan {
    const simd::Kernels* kernels;
    std::deque<Instrument> instruments;
    std::vector<int> first_rows{0};  // of each coil, and then their end

    // Of time-domain systems that are flown together.
    const Instrument& only() const {
        if (instruments.size() > 1 || instruments[0].is_pair())
            throw InputError("this needs time-domain systems of one survey");
        return instruments[0];
    }
};

ForwardModel::ForwardModel(const std::vector<System>& systems, std::vector<Coil> coils,
                           const simd::Kernels& kernels) {
    if (coils.empty()) throw InputError("there is no component to model");
    auto plan = std::make_unique<Plan>();
    plan->kernels = &kernels;
    std::map<int, std::vector<Instrument::Outlet>> by_survey, by_bird;
    std::map<int, int> first_coils;
    for (int index = 0; index < static_cast<int>(coils.size()); ++index) {
        const Coil coil = coils[index];
        if (coil.system < 0 || coil.system >= static_cast<int>(systems.size()) || coil.axis < 0 ||
            coil.axis >= systems[coil.system].components())
            throw InputError("a coil names a system or an axis that does not exist");
        const System& system = systems[coil.system];
        const int first = first_coils.try_emplace(coil.system, index).first->second;
        (system.pairs.empty() ? by_survey[system.survey] : by_bird[coil.system])
            .push_back({coil, index, plan->first_rows.back(), system.has_own_height ? first : -1});
        plan->first_rows.push_back(plan->first_rows.back() + system.rows());
    }
    for (const auto& one : by_survey) plan->instruments.emplace_back(systems, one.second);
    for (const auto& [index, outlets] : by_bird) {
        validate(systems[index]);
        for (int pair = 0; pair < systems[index].rows(); ++pair)
            plan->instruments.emplace_back(systems[index].pairs[pair], pair, outlets);
    }
    plan_ = std::move(plan);
}

ForwardModel::~ForwardModel() = default;

int ForwardModel::coils() const { return static_cast<int>(plan_->first_rows.size()) - 1; }

int ForwardModel::rows() const { return plan_->first_rows.back(); }

int ForwardModel::first_row(int coil) const { return plan_->first_rows[coil]; }

const std::vector<double>& ForwardModel::omega() const { return plan_->only().tier().omega; }

std::vector<double> ForwardModel::window_matrix(int coil) const {
    const Buffer& matrix = plan_->only().tier().matrices.at(coil);
    return {matrix.begin(), matrix.end()};
}

std::string ForwardModel::problem(const Sounding& sounding) const {
    if (auto why = sounding_problem(sounding); !why.empty()) return why;
    for (const Instrument& instrument : plan_->instruments)
        for (const Probe& probe : instrument.probes())
            if (is_flown(instrument, sounding))
                if (auto why = probe.problem(sounding); !why.empty()) return why;
    return {};
}

void ForwardModel::primary(const Geometry& geometry, double* out) const {
    const Platform platform(geometry);
    for (const Instrument& instrument : plan_->instruments)
        for (const auto& channel : instrument.channels())
            out[channel.coil] = channel.primary_gain *
                                dipole_field(instrument.probes()[channel.probe].pose(platform));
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
    bool is_approximate;
    Buffer product;
    std::vector<std::map<Instrument::Demand, std::pair<const Instrument::Tier&, FieldSpectra>>>
        tiers;

    void run(std::size_t index, const Sounding& sounding, const Platform& platform,
             const Response& out);
    void clear(const Instrument& instrument, int layers, const Response& out) const;
};

ForwardModel::Worker::Worker(const ForwardModel& model, int layers, const Derivatives& derivatives,
                             bool is_approximate) {
    require_layers(layers);
    for (const Element element : derivatives.geometry)
        if (element < 0 || element >= kElements) throw InputError("no such geometry element");
    const Plan& plan = *model.plan_;
    state_.reset(new State{plan,
                           derivatives,
                           is_approximate,
                           Buffer(simd::padded(model.rows()) * simd::padded(layers)),
                           {}});
    state_->tiers.resize(plan.instruments.size());
}

ForwardModel::Worker::Worker(Worker&&) noexcept = default;

ForwardModel::Worker::~Worker() = default;

void ForwardModel::Worker::run(const Sounding& sounding, const Response& out) {
    const Platform platform(sounding.geometry);
    const Plan& plan = state_->plan;
    for (std::size_t i = 0; i < plan.instruments.size(); ++i) {
        if (is_flown(plan.instruments[i], sounding)) {
            state_->run(i, sounding, platform, out);
        } else {
            state_->clear(plan.instruments[i], sounding.layers, out);
        }
    }
}

void ForwardModel::Worker::State::clear(const Instrument& instrument, int layers,
                                        const Response& out) const {
    const std::size_t columns = derivatives.columns(layers), elements = derivatives.geometry.size();
    for (const Instrument::Channel& channel : instrument.channels()) {
        out.primary[channel.coil] = 0;
        std::fill_n(out.secondary + channel.first_row, channel.windows, 0.0);
        std::fill_n(out.primary_by_geometry + channel.coil * elements, elements, 0.0);
        std::fill_n(out.jacobian + channel.first_row * columns, channel.windows * columns, 0.0);
    }
}

void ForwardModel::Worker::State::run(std::size_t index, const Sounding& sounding,
                                      const Platform& platform, const Response& out) {
    const Instrument& instrument = plan.instruments[index];
    const Derivatives& wanted = derivatives;
    const Instrument::Demand demand = instrument.demand(sounding, wanted, is_approximate);
    auto found = tiers[index].find(demand);
    if (found == tiers[index].end()) {
        const Instrument::Tier& tier = instrument.tier(demand);
        FieldSpectra spectra(*plan.kernels, tier.omega, instrument.probes(), sounding.layers,
                             wanted, std::get<2>(demand));
        found = tiers[index].try_emplace(demand, tier, std::move(spectra)).first;
    }
    const Instrument::Tier& tier = found->second.first;
    FieldSpectra& spectra = found->second.second;
    double* product = this->product.data();
    spectra.compute(sounding, platform);

    const int layers = sounding.layers, columns = wanted.columns(layers);
    const int elements = static_cast<int>(wanted.geometry.size());
    for (std::size_t place = 0; place < instrument.channels().size(); ++place) {
        const Instrument::Channel& channel = instrument.channels()[place];
        const Probe& probe = instrument.probes()[channel.probe];
        const auto window_vector = [&](const double* parts, double* to, int step) {
            plan.kernels->multiply(1, spectra.parts(), simd::padded(channel.windows), parts,
                                   tier.transposes[place].data(), product);
            for (int w = 0; w < channel.windows; ++w) to[w * step] = product[w];
        };
        const auto window_matrix = [&](const double* parts, int count, double* to) {
            plan.kernels->multiply(channel.windows, spectra.parts(), spectra.layer_stride(),
                                   tier.matrices[place].data(), parts, product);
            for (int w = 0; w < channel.windows; ++w)
                std::copy_n(product + w * spectra.layer_stride(), count, to + w * columns);
        };

        const Pose pose = probe.pose(platform);
        out.primary[channel.coil] = channel.primary_gain * dipole_field(pose);
        window_vector(spectra.field(channel.probe), out.secondary + channel.first_row, 1);
        out.secondary[channel.first_row] += channel.bias;
        if (columns == 0) continue;

        double* jacobian = out.jacobian + channel.first_row * columns;
        for (int property = 0; property < kProperties; ++property) {
            if (!wanted.properties[property]) continue;
            const int count = layers_with(property, layers);
            window_matrix(spectra.by_layers(channel.probe, property), count, jacobian);
            jacobian += count;
        }
        for (int i = 0; i < elements; ++i) {
            const Pose rate = probe.rate(platform, wanted.geometry[i]);
            out.primary_by_geometry[channel.coil * elements + i] =
                channel.primary_gain * dipole_field_rate(pose, rate);
            window_vector(spectra.by_geometry(channel.probe, i), jacobian + i, columns);
        }
    }
}

std::vector<std::complex<double>> frequency_response(const std::vector<double>& frequencies,
                                                     const Sounding& sounding, double loop_radius,
                                                     const simd::Kernels& kernels) {
    require_layers(sounding.layers);
    if (!(loop_radius >= 0)) throw InputError("the loop radius must not be negative");
    const auto loop =
        loop_radius > 0 ? std::make_shared<Loop>(circle(loop_radius), false) : nullptr;
    const std::vector<Probe> probes{
        {0, loop_radius, loop}, {1, loop_radius, loop}, {2, loop_radius, loop}};
    for (const auto& why : {sounding_problem(sounding), probes[0].problem(sounding)})
        if (!why.empty()) throw InputError(why);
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
