#include "neighbours/correlation.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>
#include <memory>

#include "common/error.hpp"
#include "common/instruction_set.hpp"
#include "neighbours/intervals.hpp"
#include "neighbours/tessellation.hpp"
#include "simd/kernels.hpp"

namespace aem {
namespace {

constexpr double kLeastVariance = 1e-8;
constexpr double kUnseen = 0.5;     // decades by which the rest of a layer may differ from a part
constexpr double kLeastUnit = 1.0;  // m; a hovering aircraft would otherwise add many rings
constexpr int kFewCells = 36;
constexpr std::size_t kAhead = 2;       // models
constexpr std::size_t kAlignment = 64;  // bytes
constexpr double kInfinity = std::numeric_limits<double>::infinity();

// The stacked exponentials by squared distance, tabulated at 64 steps an octave. The bits of a
// double give its place in the table, so a look-up needs no root or logarithm.
class CovarianceTable {
public:
    explicit CovarianceTable(const CorrelationSettings& settings) {
        for (std::uint64_t step = bits(kLeast) >> kShift; step <= (bits(kMost) >> kShift) + 1;
             ++step) {
            const std::uint64_t pattern = step << kShift;
            double square, sum = 0;
            std::memcpy(&square, &pattern, sizeof square);
            for (std::size_t n = 0; n < settings.lengths.size(); ++n)
                sum += settings.amplitudes[n] * std::exp(-std::sqrt(square) / settings.lengths[n]);
            values_.push_back(sum);
        }
    }

    double operator()(double square) const {
        const std::uint64_t place = bits(std::clamp(square, kLeast, kMost)) - bits(kLeast);
        const double* pair = &values_[place >> kShift];
        return pair[0] + (pair[1] - pair[0]) * std::int64_t(place & (kStep - 1)) * (1.0 / kStep);
    }

private:
    static constexpr double kLeast = 0x1p-50, kMost = 0x1p60;
    static constexpr int kShift = 46;
    static constexpr std::uint64_t kStep = std::uint64_t{1} << kShift;

    static std::uint64_t bits(double number) {
        std::uint64_t pattern;
        std::memcpy(&pattern, &number, sizeof pattern);
        return pattern;
    }

    std::vector<double> values_;
};

// One cell at one layer of the centre.
struct Sums {
    double weight = 0, value = 0;  // the value is weighted by inverse variance
};

// Of a cell's models, from the centre.
struct Place {
    double count = 0, x = 0, y = 0;  // sums, until the cell is whole
};

// A model that stands for so many `copies` in one of the occupied cells.
struct Pick {
    std::int64_t row;
    double copies;
    std::int64_t cell;
};

class Correlator {
public:
    Correlator(const std::vector<LayeredModels>& sources, const CorrelationSettings& settings)
        : sources_(sources),
          settings_(settings),
          kernels_(kernels(settings.instructions)),
          covariance_(settings),
          tessellation_(settings.growth),
          layers_(sources[0].layers),
          integrators_(sources.begin(), sources.end()),
          integrals_(layers_) {}

    void run(std::int64_t centre, const double* edges, double* value, double* variance) {
        const LayeredModels& own = sources_[0];
        x_ = own.x[centre];
        y_ = own.y[centre];
        sums_.clear();
        places_.clear();
        std::fill(slot_.begin(), slot_.end(), -1);
        for (std::size_t source = 0; source < sources_.size(); ++source) {
            find_near(sources_[source], own.group[centre], source == 0 ? centre : -1);
            if (source == 0) tessellation_.set_unit(distance_unit(own));
            bin(source, edges);
        }
        for (int layer = 0; layer < layers_; ++layer) {
            value[layer] = own.value[centre * layers_ + layer];
            variance[layer] = std::max(integrators_[0].variance(centre, layer), kLeastVariance);
        }
        place_cells();
        for (int first = 0; first < layers_ && size_ > 0; first += kernels_.lanes)
            solve(first, std::min(kernels_.lanes, layers_ - first), value + first,
                  variance + first);
    }

private:
    double square_to(const LayeredModels& models, std::int64_t row) const {
        const double x = models.x[row] - x_, y = models.y[row] - y_;
        return x * x + y * y;
    }

    void find_near(const LayeredModels& models, double group, std::int64_t centre) {
        const double reach = std::min(settings_.max_distance * settings_.max_distance, 1e30);
        near_.clear();
        for (std::int64_t row = 0; row < models.count; ++row)
            if (square_to(models, row) <= reach && row != centre &&
                (models.group[row] == group || std::isnan(models.group[row])))
                near_.push_back(row);
    }

    // The mean distance to the two nearest models that lie elsewhere.
    double distance_unit(const LayeredModels& own) const {
        if (settings_.distance_unit > 0) return settings_.distance_unit;
        double nearest = kInfinity, second = kInfinity;
        for (const std::int64_t row : near_) {
            const double square = square_to(own, row);
            if (square == 0 || square >= second) continue;
            second = std::max(nearest, square);
            nearest = std::min(nearest, square);
        }
        if (nearest == kInfinity) return kLeastUnit;
        if (second == kInfinity) second = nearest;
        return std::max((std::sqrt(nearest) + std::sqrt(second)) / 2, kLeastUnit);
    }

    void bin(std::size_t source, const double* edges) {
        const LayeredModels& models = sources_[source];
        if (near_.empty()) return;
        for (const std::int64_t row : near_) {
            const std::size_t cell = tessellation_.cell(models.x[row] - x_, models.y[row] - y_);
            if (cell >= members_.size()) {
                members_.resize(cell + 1);
                slot_.resize(cell + 1, -1);
            }
            members_[cell].push_back(row);
        }
        // Among many cells each weighs less, and a smaller sample of it does as well.
        const auto is_occupied = [](const auto& rows) { return !rows.empty(); };
        const int occupied =
            static_cast<int>(std::count_if(members_.begin(), members_.end(), is_occupied));
        const int most = settings_.most_in_cell;
        const std::size_t sample = std::clamp(kFewCells * most / occupied, (most + 1) / 2, most);
        for (std::size_t cell = 0; cell < members_.size(); ++cell) {
            std::vector<std::int64_t>& rows = members_[cell];
            if (rows.empty()) continue;
            if (slot_[cell] < 0) {
                slot_[cell] = static_cast<std::int64_t>(places_.size());
                places_.emplace_back();
                sums_.resize(sums_.size() + layers_);
            }
            const std::size_t taken = std::min(rows.size(), sample);
            for (std::size_t i = 0; i < taken; ++i)
                picks_.push_back({rows[(2 * i + 1) * rows.size() / (2 * taken)],
                                  double(rows.size()) / taken, slot_[cell]});
            rows.clear();
        }
        for (std::size_t i = 0; i < picks_.size(); ++i) {
            if (i + kAhead < picks_.size()) integrators_[source].prefetch(picks_[i + kAhead].row);
            add(source, picks_[i], edges);
        }
        picks_.clear();
    }

    // Adds a model's average over each of the centre's layers (Eq. 9).
    // Where it fills only a part of a layer, it weighs that much less, and the part that it
    // does not see adds to its variance.
    void add(std::size_t source, const Pick& pick, const double* edges) {
        const auto [row, copies, cell] = pick;
        const LayeredModels& models = sources_[source];
        integrators_[source].integrate(row, edges, layers_, integrals_.data());
        bool counts = false;
        for (int layer = 0; layer < layers_; ++layer) {
            const auto [filled, total, variance] = integrals_[layer];
            if (!(filled > 0)) continue;
            const double thickness = edges[layer] - edges[layer + 1];
            const double unseen = kUnseen * filled * (thickness - filled);
            const double spread = std::max(variance, kLeastVariance * filled * filled);
            const double weight_by_metre = copies * filled * filled * thickness /
                                           (spread * thickness * thickness + unseen * unseen);
            Sums& sum = sums_[cell * layers_ + layer];
            sum.weight += weight_by_metre * filled;
            sum.value += weight_by_metre * total;
            counts = true;
        }
        if (!counts) return;
        Place& place = places_[cell];
        place.count += copies;
        place.x += copies * (models.x[row] - x_);
        place.y += copies * (models.y[row] - y_);
    }

    // The correlations among the cells, and with the centre. They serve every layer.
    void place_cells() {
        active_.clear();
        for (std::size_t i = 0; i < places_.size(); ++i) {
            Place& place = places_[i];
            if (place.count == 0) continue;
            place = {1, place.x / place.count, place.y / place.count};
            active_.push_back(i);
        }
        size_ = (active_.size() + 2) / 3 * 3;
        between_.assign(size_ * size_, 0);
        to_centre_.assign(size_, 0);
        const double scale = 1 / covariance_(0);
        const auto correlation = [&](double x, double y) {
            return static_cast<float>(scale * covariance_(x * x + y * y));
        };
        for (std::size_t a = 0; a < active_.size(); ++a) {
            const Place own = places_[active_[a]];
            to_centre_[a] = correlation(own.x, own.y);
            for (std::size_t b = 0; b <= a; ++b)
                between_[a * size_ + b] =
                    correlation(own.x - places_[active_[b]].x, own.y - places_[active_[b]].y);
        }
        noise_.resize(size_ * kernels_.lanes);
        const std::size_t needed = (size_ + 3) * size_ * kernels_.lanes;
        storage_.resize(std::max(storage_.size(), needed + kAlignment));
        void* start = storage_.data();
        std::size_t space = storage_.size() * sizeof(float);
        rows_ = static_cast<float*>(std::align(kAlignment, needed * sizeof(float), start, space));
    }

    // Eq. 7 and 8 for the centre alone, about a freely estimated mean, for a few layers at once.
    // They come to this: krige the cells to the centre, and weigh that against the centre's own
    // value.
    void solve(int first, int count, double* value, double* variance) {
        const int lanes = kernels_.lanes;
        constexpr double kAbsent = 1e16;  // the variance of a cell that has nothing at a layer
        const double sill = covariance_(0);
        float *centre = &rows_[size_ * size_ * lanes], *ones = centre + size_ * lanes,
              *data = ones + size_ * lanes;
        for (std::size_t a = 0, at = 0; a < size_; ++a)
            for (int n = 0; n < lanes; ++n, ++at) {
                const bool exists = a < active_.size() && n < count && !std::isnan(value[n]);
                const Sums sum = exists ? sums_[active_[a] * layers_ + first + n] : Sums{};
                const double spread = sum.weight > 0 ? 1 / sum.weight : kInfinity;
                noise_[at] = static_cast<float>(std::min(spread / sill, kAbsent));
                centre[at] = to_centre_[a];
                ones[at] = sum.weight > 0;
                data[at] = sum.weight > 0 ? static_cast<float>(sum.value * spread - value[n]) : 0;
            }
        kernels_.whiten(static_cast<int>(size_), between_.data(), noise_.data(), rows_);

        using ByLane = double[simd::kMostLanes];
        ByLane explained{}, precision{}, share{}, level{}, kriged{};
        for (std::size_t at = 0; at < size_ * lanes; at += lanes)
            for (int n = 0; n < lanes; ++n) {
                const double near = centre[at + n], one = ones[at + n], datum = data[at + n];
                explained[n] += near * near;
                precision[n] += one * one;
                share[n] += near * one;
                level[n] += one * datum;
                kriged[n] += near * datum;
            }
        for (int n = 0; n < count; ++n) {
            if (!(precision[n] > 0)) continue;
            const double rest = 1 - share[n];
            const double error =
                sill * (std::max(1 - explained[n], 0.0) + rest * rest / precision[n]);
            const double gain = variance[n] / (variance[n] + error);
            value[n] += gain * (kriged[n] + rest * level[n] / precision[n]);
            variance[n] = std::max(gain * error, kLeastVariance);
        }
    }

    const std::vector<LayeredModels>& sources_;
    const CorrelationSettings& settings_;
    const simd::Kernels& kernels_;
    const CovarianceTable covariance_;
    Tessellation tessellation_;
    const int layers_;
    std::vector<Integrator> integrators_;  // of each source
    std::vector<Integral> integrals_;

    double x_ = 0, y_ = 0;
    std::vector<std::int64_t> near_;
    std::vector<std::vector<std::int64_t>> members_;  // by cell of the tessellation
    std::vector<std::int64_t> slot_;                  // each one's place among the occupied, or -1
    std::vector<Sums> sums_;                          // [occupied cell][layer]
    std::vector<Place> places_;
    std::vector<Pick> picks_;
    std::vector<std::size_t> active_;
    std::size_t size_ = 0;  // of the equations
    std::vector<float> between_, to_centre_, noise_, storage_;
    float* rows_ = nullptr;  // in that storage
};

}  // namespace

void correlate(const std::vector<LayeredModels>& sources, const std::vector<std::int64_t>& centres,
               const double* edges, const CorrelationSettings& settings, double* value,
               double* variance) {
    if (sources.empty() || settings.amplitudes.size() != settings.lengths.size() ||
        !(settings.growth > 1.01) || settings.most_in_cell < 1 ||
        !(settings.distance_unit == 0 || settings.distance_unit > 1e-6))
        throw InputError("the correlation's settings are out of range");
    Correlator correlator(sources, settings);
    const int layers = sources[0].layers;
    for (std::size_t i = 0; i < centres.size(); ++i) {
        if (centres[i] < 0 || centres[i] >= sources[0].count)
            throw InputError("a centre is not among the models");
        correlator.run(centres[i], edges + i * (layers + 1), value + i * layers,
                       variance + i * layers);
    }
}

}  // namespace aem
