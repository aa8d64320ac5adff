#include "neighbours/intervals.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace aem {

Integrator::Integrator(const LayeredModels& models)
    : models_(models),
      stride_(models.layers + 3),
      layers_(models.count * stride_, {-std::numeric_limits<double>::infinity(), 0, 0, 0, 0}),
      share_(models.layers) {
    const int count = models.layers;
    for (std::int64_t row = 0; row < models.count; ++row) {
        Layer* layer = &layers_[row * stride_];
        for (int j = 0; j <= count; ++j) layer[j].top = models.edges[row * (count + 1) + j];
        for (int j = 0; j < count; ++j) {
            const double value = models.value[row * count + j];
            const float* own = covariances(row, j);
            const float scale = models.has_covariance ? 1 : own[0];
            layer[j].is_known = !std::isnan(value);
            layer[j].value = std::isnan(value) ? 0 : value;
            layer[j].variance = scale * own[0];
            layer[j].with_next = j + 1 < count ? scale * own[1] : 0;
        }
    }
}

// A layer's with itself and those below; or else their standard deviations.
const float* Integrator::covariances(std::int64_t row, int layer) const {
    const int count = models_.layers;
    if (!models_.has_covariance) return models_.uncertainty + row * count + layer;
    return models_.uncertainty + row * (count * (count + 1) / 2) +
           layer * (2 * count - layer + 1) / 2;
}

void Integrator::prefetch([[maybe_unused]] std::int64_t row) const {
#ifdef __GNUC__
    for (int j = 0; j < stride_; j += 2) __builtin_prefetch(layers(row) + j);
#endif
}

void Integrator::integrate(std::int64_t row, const double* edges, int count, Integral* out) {
    constexpr double kLowest = std::numeric_limits<double>::lowest();  // above the last gaps
    const Layer* layer = layers(row);  // the one in which the interval begins
    while (layer[1].top >= std::max(edges[0], kLowest)) ++layer;
    for (int k = 0; k < count; ++k) {
        const double top = edges[k], bottom = std::max(edges[k + 1], kLowest);
        const Layer &upper = layer[0], &lower = layer[1];
        if (layer[2].top >= bottom) {
            out[k] = over_many(row, static_cast<int>(layer - layers(row)), top, bottom);
            while (layer[1].top >= bottom) ++layer;
            continue;
        }
        // One layer or two: a branch between those would often be guessed wrongly.
        layer += lower.top >= bottom;
        const double boundary = std::max(lower.top, bottom);
        const double high =
            upper.is_known * (std::max(std::min(top, upper.top), boundary) - boundary);
        const double low = lower.is_known * (boundary - bottom);
        out[k] = {high + low, high * upper.value + low * lower.value,
                  high * (high * upper.variance + 2 * low * upper.with_next) +
                      low * low * lower.variance};
    }
}

Integral Integrator::over_many(std::int64_t row, int first, double top, double bottom) {
    Integral sum{0, 0, 0};
    const Layer* layer = layers(row) + first;
    double* share = share_.data();
    int count = 0;
    for (; first + count < models_.layers && layer->top > bottom; ++layer, ++count) {
        share[count] =
            layer->is_known * (std::min(top, layer->top) - std::max(bottom, layer[1].top));
        sum.filled += share[count];
        sum.value += share[count] * layer->value;
    }
    const float* own = covariances(row, first);
    if (!models_.has_covariance) {
        double deviation = 0;
        for (int i = 0; i < count; ++i) deviation += share[i] * own[i];
        return {sum.filled, sum.value, deviation * deviation};
    }
    for (int i = 0; i < count; own += models_.layers - first - i, ++i) {
        double others = 0;
        for (int j = i + 1; j < count; ++j) others += share[j] * own[j - i];
        sum.variance += share[i] * (share[i] * own[0] + 2 * others);
    }
    return sum;
}

}  // namespace aem
