#include "sampling/redrawing.hpp"

#include <algorithm>

namespace aem::sampling {
namespace {

// Near to a Gaussian over the conductivity: a logistic hump, and a shelf for resistors, whose value
// the data cannot tell from 0 and which a prior that is uniform in the logarithm favours.
class HumpAndShelf {
public:
    HumpAndShelf(double mean, double deviation, const Range& range)
        : mean_(mean), width_(0.55 * deviation), low_(range.low) {
        const double t = mean / deviation;
        edge_ = std::fmin(std::fmax(deviation / (1 - std::fmin(t, 0)), 3 * low_), range.high);
        span_ = std::log(edge_ / low_);
        const double hump = std::fmin(1, range.high / deviation) / (std::abs(t) + 1);
        const double shelf =
            0.4 * span_ * (t > 0 ? std::exp(-std::fmin(t * t / 2, 30)) : 1 - 3 * t);
        on_shelf_ = shelf / (shelf + hump);
    }

    double draw(Random& random) const {
        const double u = random.uniform();
        return random.uniform() < on_shelf_ ? low_ * std::exp(u * span_)
                                            : mean_ + width_ * std::log(u / (1 - u));
    }

    double density(double value) const {
        const double tail = std::exp(-std::abs(value - mean_) / width_);
        return (1 - on_shelf_) * tail / (width_ * (1 + tail) * (1 + tail)) +
               (value <= edge_ ? on_shelf_ / (value * span_) : 0);
    }

private:
    double mean_, width_, low_, edge_, span_, on_shelf_;
};

}  // namespace

Conditional::Conditional(const Reduced* above, int count, const Reduced& target, double sharpness,
                         const Range& range)
    : count_(count), range_(range) {
    // No layer can be negative, so none can explain much more than the whole. That is imitated by a
    // Gaussian whose mean and deviation are both an equal share.
    const double share = std::sqrt(target.squaredNorm() + 1 / sharpness) / count;
    Reduced columns[kMostRedrawn];
    for (int i = 0; i < count; ++i) {
        columns[i] = above[i + 1] - above[i];
        const double square = columns[i].squaredNorm();
        const double inverse = std::sqrt(square) / share + 1 / range.high;
        double diagonal = sharpness * square + inverse * inverse;
        double descent = sharpness * columns[i].dot(target) + inverse;
        double* row = factor_[i];
        for (int j = 0; j < i; ++j) {
            row[j] = sharpness * columns[i].dot(columns[j]);
            for (int k = 0; k < j; ++k) row[j] -= row[k] * factor_[j][k];
            row[j] /= factor_[j][j];
            diagonal -= row[j] * row[j];
            descent -= row[j] * whitened_mean_[j];
        }
        row[i] = std::sqrt(std::fmax(diagonal, inverse * inverse));
        whitened_mean_[i] = descent / row[i];
    }
}

double Conditional::visit(Layer* layers, Random* random) const {
    double density = 1;
    for (int i = count_ - 1; i >= 0; --i) {
        double mean = whitened_mean_[i];
        for (int j = i + 1; j < count_; ++j) mean -= factor_[j][i] * layers[j].conductivity;
        const HumpAndShelf proposal(mean / factor_[i][i], 1 / factor_[i][i], range_);
        if (random) layers[i].conductivity = proposal.draw(*random);
        if (!range_.holds(layers[i].conductivity)) return 0;
        density *= proposal.density(layers[i].conductivity);
    }
    return density;
}

}  // namespace aem::sampling
