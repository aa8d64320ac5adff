#include "neighbours/correlation.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>
#include <stdexcept>

#include "common/buffer.hpp"
#include "common/error.hpp"
#include "common/instruction_set.hpp"
#include "neighbours/tessellation.hpp"
#include "simd/kernels.hpp"

namespace aem {
namespace {

constexpr double kLeastVariance = 1e-8;
constexpr double kUnseen = 0.5;     // decades by which the rest of a layer may differ from a part
constexpr double kLeastUnit = 1.0;  // m; a hovering aircraft would otherwise add many rings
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
    double count = 0, x = 0, y = 0;
};

// A model over one layer of the centre: the metres that it fills, and the integral over them.
struct Integral {
    double filled, value, variance;
};

// Of the sum of `share` times the values of the layers from `first` on (Eq. 10).
double variance_of(const LayeredModels& models, std::int64_t row, int first, int count,
                   const double* share) {
    const int layers = models.layers;
    double sum = 0;
    if (!models.has_covariance) {
        const float* deviation = models.uncertainty + row * layers + first;
        for (int i = 0; i < count; ++i) sum += share[i] * deviation[i];
        return sum * sum;
    }
    const float* diagonal = models.uncertainty + row * (layers * (layers + 1) / 2) +
                            first * (2 * layers - first + 1) / 2;
    if (count == 1) return share[0] * share[0] * diagonal[0];
    if (count == 2)
        return share[0] * (share[0] * diagonal[0] + 2 * share[1] * diagonal[1]) +
               share[1] * share[1] * diagonal[layers - first];
    for (int i = 0; i < count; diagonal += layers - first - i, ++i) {
        double others = 0;
        for (int j = i + 1; j < count; ++j) others += share[j] * diagonal[j - i];
        sum += share[i] * (share[i] * diagonal[0] + 2 * others);
    }
    return sum;
}

class Correlator {
public:
    Correlator(const std::vector<LayeredModels>& sources, const CorrelationSettings& settings)
        : sources_(sources),
          settings_(settings),
          kernels_(kernels(settings.instructions)),
          covariance_(settings),
          tessellation_(settings.growth),
          layers_(sources[0].layers),
          integrals_(layers_) {
        for (const LayeredModels& models : sources)
            share_.resize(std::max<std::size_t>(share_.size(), models.layers));
    }

    void run(std::int64_t centre, const double* edges, double* value, double* variance) {
        const LayeredModels& own = sources_[0];
        x_ = own.x[centre];
        y_ = own.y[centre];
        sums_.clear();
        std::fill(slot_.begin(), slot_.end(), -1);
        for (const LayeredModels& models : sources_) {
            find_near(models, own.group[centre], &models == &own ? centre : -1);
            if (&models == &own) tessellation_.set_unit(distance_unit(own));
            bin(models, edges);
        }
        const std::size_t cells = sums_.size() / layers_;
        places_.assign(cells, {kInfinity, kInfinity});
        between_.resize(cells * cells);
        for (int layer = 0; layer < layers_; ++layer) {
            const double whole = 1;
            value[layer] = own.value[centre * layers_ + layer];
            variance[layer] = std::max(variance_of(own, centre, layer, 1, &whole), kLeastVariance);
            place_cells(layer);
            if (!active_.empty() && !std::isnan(value[layer]))
                solve(layer, value[layer], variance[layer]);
        }
    }

private:
    struct Place {
        double x, y;  // from the centre
    };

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

    void bin(const LayeredModels& models, const double* edges) {
        if (near_.empty()) return;
        for (const std::int64_t row : near_) {
            const std::size_t cell = tessellation_.cell(models.x[row] - x_, models.y[row] - y_);
            if (cell >= members_.size()) {
                members_.resize(cell + 1);
                slot_.resize(cell + 1, -1);
            }
            members_[cell].push_back(row);
        }
        for (std::size_t cell = 0; cell < members_.size(); ++cell) {
            std::vector<std::int64_t>& rows = members_[cell];
            if (rows.empty()) continue;
            if (slot_[cell] < 0) {
                slot_[cell] = static_cast<std::int64_t>(sums_.size());
                sums_.resize(sums_.size() + layers_);
            }
            const std::size_t taken = std::min<std::size_t>(rows.size(), settings_.most_in_cell);
            for (std::size_t i = 0; i < taken; ++i)
                add(models, rows[(2 * i + 1) * rows.size() / (2 * taken)],
                    double(rows.size()) / taken, edges, &sums_[slot_[cell]]);
            rows.clear();
        }
    }

    // Adds a model's average over each of the centre's layers (Eq. 9), as if there were `copies` of
    // it. Where it fills only a part of a layer, it weighs that much less, and the part that it
    // does not see adds to its variance.
    void add(const LayeredModels& models, std::int64_t row, double copies, const double* edges,
             Sums* sums) {
        const double* tops = models.edges + row * (models.layers + 1);
        const double* values = models.value + row * models.layers;
        const int layers = models.layers;
        int first = 0;
        for (int layer = 0; layer < layers_; ++layer) {
            const double top = edges[layer], bottom = edges[layer + 1];
            while (first < layers && tops[first + 1] >= top) ++first;
            double filled = 0, total = 0;
            int count = 0;
            for (int j = first; j < layers && tops[j] > bottom; ++j, ++count) {
                const bool known = !std::isnan(values[j]);
                const double share =
                    known ? std::min(top, tops[j]) - std::max(bottom, tops[j + 1]) : 0;
                share_[count] = share;
                filled += share;
                total += known ? share * values[j] : 0;
            }
            integrals_[layer] = {filled, total,
                                 variance_of(models, row, first, count, share_.data())};
        }
        // Apart from the branches above, the divisions overlap.
        const double x = copies * (models.x[row] - x_), y = copies * (models.y[row] - y_);
        for (int layer = 0; layer < layers_; ++layer) {
            const auto [filled, total, variance] = integrals_[layer];
            if (!(filled > 0)) continue;
            const double thickness = edges[layer] - edges[layer + 1];
            const double unseen = kUnseen * filled * (thickness - filled);
            const double spread = std::max(variance, kLeastVariance * filled * filled);
            const double weight_by_metre = copies * filled * filled * thickness /
                                           (spread * thickness * thickness + unseen * unseen);
            Sums& sum = sums[layer];
            sum.weight += weight_by_metre * filled;
            sum.value += weight_by_metre * total;
            sum.count += copies;
            sum.x += x;
            sum.y += y;
        }
    }

    // Most cells hold the same models from one layer to the next, and keep their covariances.
    void place_cells(int layer) {
        const std::size_t cells = places_.size();
        active_.clear();
        moved_.clear();
        for (std::size_t i = 0; i < cells; ++i) {
            const Sums& sum = sums_[i * layers_ + layer];
            const Place now = sum.weight > 0 ? Place{sum.x / sum.count, sum.y / sum.count}
                                             : Place{kInfinity, kInfinity};
            if (sum.weight > 0) {
                active_.push_back(i);
                if (now.x != places_[i].x || now.y != places_[i].y) moved_.push_back(i);
            }
            places_[i] = now;
        }
        for (const std::size_t a : moved_)
            for (const std::size_t b : active_) {
                const double x = places_[a].x - places_[b].x, y = places_[a].y - places_[b].y;
                between_[std::min(a, b) * cells + std::max(a, b)] = covariance_(x * x + y * y);
            }
    }

    // Eq. 7 and 8 for the centre alone, about a freely estimated mean. With K = C_m + C_p they
    // need no inverse of C_m; and with the centre last, no back substitution.
    void solve(int layer, double& value, double& variance) {
        const int last = static_cast<int>(active_.size()), size = last + 1;
        const int stride = simd::padded(size);
        matrix_.resize(std::max(matrix_.size(), std::size_t(size + 3) * stride));
        std::memset(matrix_.data(), 0, sizeof(double) * (size + 3) * stride);
        double *ones = &matrix_[std::size_t(size) * stride], *data = ones + stride,
               *inverse_diagonal = data + stride;
        for (int a = 0; a < last; ++a) {
            const Sums& sum = sums_[active_[a] * layers_ + layer];
            const Place& place = places_[active_[a]];
            const double* known = &between_[active_[a] * places_.size()];
            double* row = &matrix_[std::size_t(a) * stride];
            for (int b = a; b < last; ++b) row[b] = known[active_[b]];
            row[a] += 1 / sum.weight;
            row[last] = covariance_(place.x * place.x + place.y * place.y);
            data[a] = sum.value / sum.weight - value;
        }
        matrix_[std::size_t(last) * stride + last] = covariance_(0) + variance;
        std::fill_n(ones, size, 1.0);
        if (!kernels_.cholesky(size, size, stride, matrix_.data(), inverse_diagonal))
            throw std::runtime_error("the lateral covariance is not positive definite");
        kernels_.solve_lower(size, size, stride, matrix_.data(), inverse_diagonal, ones);
        kernels_.solve_lower(size, size, stride, matrix_.data(), inverse_diagonal, data);
        double precision = 0, mean = 0;
        for (int a = 0; a < size; ++a) {
            precision += ones[a] * ones[a];
            mean += ones[a] * data[a];
        }
        mean /= precision;
        const double gain = variance * inverse_diagonal[last];
        value -= gain * (data[last] - mean * ones[last]);
        variance -= gain * gain * (1 - ones[last] * ones[last] / precision);
        variance = std::max(variance, kLeastVariance);
    }

    const std::vector<LayeredModels>& sources_;
    const CorrelationSettings& settings_;
    const simd::Kernels& kernels_;
    const CovarianceTable covariance_;
    Tessellation tessellation_;
    const int layers_;
    std::vector<Integral> integrals_;

    double x_ = 0, y_ = 0;
    std::vector<std::int64_t> near_;
    std::vector<std::vector<std::int64_t>> members_;  // by cell of the tessellation
    std::vector<std::int64_t> slot_;                  // where each one's sums start, or -1
    std::vector<Sums> sums_;                          // [occupied cell][layer]
    std::vector<Place> places_;
    std::vector<std::size_t> active_, moved_;
    std::vector<double> share_, between_;
    Buffer matrix_;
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
