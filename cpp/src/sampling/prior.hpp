// What is sampled, and what is believed of it before the data are seen.
#pragma once

#include <cmath>
#include <limits>
#include <vector>

namespace aem::sampling {

constexpr double kInfinity = std::numeric_limits<double>::infinity();

struct Range {
    double low = 0, high = 0;

    bool holds(double value) const { return low <= value && value <= high; }
    double width() const { return high - low; }
    double at(double share, bool logarithmic) const {
        return logarithmic ? low * std::pow(high / low, share) : low + share * width();
    }
};

struct Layer {
    double top;           // m; 0 for the first
    double conductivity;  // S/m
};

struct Model {
    std::vector<Layer> layers;
    std::vector<double> nuisances;  // geometry and scale factors
};

// Gaussian within its range. The standard deviation may be infinite.
struct Nuisance {
    double reference, std;
    Range range;

    double spread() const { return std::fmin(std, range.width()); }
};

// A receiver whose distance and angle, in degrees, are uniform. Its offsets are two nuisances.
struct Tether {
    int dx = -1, dz = -1;  // -1 for none
    Range distance, angle;
};

// The number of layers is uniform, and the interfaces' depths and the conductivities independent.
struct Prior {
    int min_layers = 1, max_layers = 1;
    Range depth, conductivity;
    bool log_depth = false, log_conductivity = true;  // which of them is uniform
    std::vector<Nuisance> nuisances;
    Tether tether;

    // Per metre.
    double depth_density(double z) const {
        if (!depth.holds(z)) return 0;
        return log_depth ? 1 / (z * std::log(depth.high / depth.low)) : 1 / depth.width();
    }

    // Per S/m, and without the constant that would make its integral 1.
    double conductivity_weight(double sigma) const {
        return !conductivity.holds(sigma) ? 0 : log_conductivity ? 1 / sigma : 1;
    }

    double conductivity_integral() const {
        return log_conductivity ? std::log(conductivity.high / conductivity.low)
                                : conductivity.width();
    }

    // Minus the logarithm of their density, but for a constant.
    double nuisance_cost(const std::vector<double>& values) const {
        double cost = 0;
        for (std::size_t i = 0; i < values.size(); ++i) {
            if (!nuisances[i].range.holds(values[i])) return kInfinity;
            const double deviation = (values[i] - nuisances[i].reference) / nuisances[i].std;
            cost += deviation * deviation / 2;
        }
        if (tether.dx < 0) return cost;
        const double x = values[tether.dx], z = values[tether.dz], distance = std::hypot(x, z);
        const double turn = std::atan2(z, x) * 57.29577951308232 - tether.angle.low;
        const bool is_within = tether.distance.holds(distance) &&
                               turn - 360 * std::floor(turn / 360) <= tether.angle.width();
        return is_within ? cost + std::log(distance) : kInfinity;
    }
};

// Depths on a scale that is linear near the surface and logarithmic below, as resolution is.
class DepthScale {
public:
    explicit DepthScale(double deepest) : span_(std::log(1 + deepest / kKnee)) {}

    static constexpr double kKnee = 4.0;  // m

    double depth(double share) const { return kKnee * (std::exp(share * span_) - 1); }
    double share(double depth) const { return std::log(1 + depth / kKnee) / span_; }
    double density(double depth) const { return 1 / (span_ * (depth + kKnee)); }

private:
    double span_;
};

}  // namespace aem::sampling
