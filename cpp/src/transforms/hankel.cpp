#include "transforms/hankel.hpp"

#include <math.h>

#include <algorithm>
#include <array>
#include <cmath>

#include "simd/kernels.hpp"

#ifdef _MSC_VER
#define j0 _j0
#define j1 _j1
#endif

namespace aem {
namespace {

// The spacing in log l that resolves a transient's decay, exp(-l^2 t / mu0 sigma), to 1e-4.
constexpr double kWidestSpacing = 0.32;
constexpr double kPhaseSlack = 1.1;  // so that a small phase needs no finer grid
// The grid ends where exp(-l H) has this exponent...
constexpr double kLastExponent = 19.0;
// ...and starts this far below the smallest scale of the integrand.
constexpr double kFirstFraction = 0.1;

// Below the first node the integrand is l^2 times a smooth function. A cubic through four nodes
// stands in for that function on the rest of the lattice, which saves a decade of nodes.
void add_tail(double spacing, const Buffer& nodes, Buffer& weights) {
    constexpr int kPoints = 4;
    const int step = static_cast<int>(std::lround(kWidestSpacing / spacing));
    for (int i = 0; i < kPoints; ++i) {
        const double x = nodes[i * step] / nodes[0];
        std::array<double, kPoints> lagrange{1.0};  // coefficients, by rising power
        for (int j = 0; j < kPoints; ++j) {
            if (j == i) continue;
            const double root = nodes[j * step] / nodes[0];
            for (int n = kPoints - 1; n >= 0; --n)
                lagrange[n] = ((n ? lagrange[n - 1] : 0.0) - root * lagrange[n]) / (x - root);
        }
        double sum = 0;
        for (int n = 0; n < kPoints; ++n) sum += lagrange[n] / std::expm1((n + 3) * spacing);
        weights[i * step] += spacing * nodes[0] * sum / (x * x);
    }
}

// J_n(u) / u^n for n = 0 to 3. These stay smooth through u = 0, and so does the field.
std::array<double, 4> scaled_bessels(double u) {
    const double u2 = u * u;
    if (u > 8) {
        const double b0 = j0(u), b1 = j1(u) / u, b2 = (2 * b1 - b0) / u2;
        return {b0, b1, b2, (4 * b2 - b1) / u2};
    }
    static constexpr auto kSeries = [] {
        std::array<std::array<double, 2>, 24> c{{{1.0 / 8, 1.0 / 48}}};
        for (int k = 1; k < 24; ++k)
            c[k] = {-c[k - 1][0] / (4.0 * k * (k + 2)), -c[k - 1][1] / (4.0 * k * (k + 3))};
        return c;
    }();
    double b2 = 0, b3 = 0;
    for (int k = u < 0.25 ? 5 : u < 2 ? 11 : 23; k >= 0; --k) {
        b2 = b2 * u2 + kSeries[k][0];
        b3 = b3 * u2 + kSeries[k][1];
    }
    const double b1 = 4 * b2 - u2 * b3;
    return {2 * b1 - u2 * b2, b1, b2, b3};
}

double flat_dot(const Vector3& a, const Vector3& b) { return a[0] * b[0] + a[1] * b[1]; }

}  // namespace

void WavenumberGrid::cover(double least_height_sum, double greatest_height_sum, double reach,
                           double earth_wavenumber, double phase) {
    // Far from the transmitter the Bessel functions oscillate and the field is what little is left
    // of their cancellation, so the rule must be both finer and longer.
    const double ratio = reach / least_height_sum, cancellation = std::log1p(ratio * ratio);
    // A conductivity's phase brings the singularities of r nearer to the real axis.
    const double needed = std::min(2 * simd::kPi * std::atan2(1.0, ratio) / (15 + 3 * cancellation),
                                   kPhaseSlack * kWidestSpacing * (1 - 2 * phase / simd::kPi));
    const int level =
        std::max(0, static_cast<int>(std::ceil(3 * std::log2(kWidestSpacing / needed))));
    const double spacing = kWidestSpacing * std::exp2(-level / 3.0);

    const double highest = (kLastExponent + 3 * cancellation) / least_height_sum;
    const double lowest = kFirstFraction *
                          std::clamp(earth_wavenumber * greatest_height_sum, 1e-5,
                                     greatest_height_sum / (greatest_height_sum + reach)) /
                          greatest_height_sum;
    const int last = static_cast<int>(std::floor(std::log(highest) / spacing));
    const int count =
        simd::padded(last + 1 - static_cast<int>(std::floor(std::log(lowest) / spacing)));
    const int first = last + 1 - count;
    if (level == level_ && first == first_ && count == size()) return;

    level_ = level;
    first_ = first;
    nodes_.resize(count);
    weights_.resize(count);
    for (int k = 0; k < count; ++k) {
        nodes_[k] = std::exp((first + k) * spacing);
        weights_[k] = spacing * nodes_[k];
    }
    add_tail(spacing, nodes_, weights_);
}

double earth_wavenumber(double omega, int layers, const double* conductivity,
                        const double* thickness) {
    // The reciprocal of the depth z at which omega mu0 z (conductance above z) = 1.
    const double goal = 1 / (omega * simd::kMu0);
    double depth = 0, conductance = 0;
    int layer = 0;
    for (; layer + 1 < layers; ++layer) {
        const double more = conductivity[layer] * thickness[layer];
        if ((depth + thickness[layer]) * (conductance + more) > goal) break;
        depth += thickness[layer];
        conductance += more;
    }
    const double linear = conductance - conductivity[layer] * depth;
    return (linear + std::sqrt(linear * linear + 4 * conductivity[layer] * goal)) / (2 * goal);
}

void HankelWeights::place(const WavenumberGrid& grid, const Pose& pose, double loop_radius) {
    const double offset = std::sqrt(flat_dot(pose.offset, pose.offset));
    nodes_.resize(grid.size());
    for (int k = 0; k < grid.size(); ++k) {
        const double l = grid.nodes()[k];
        double scale = -1e-7 * grid.weights()[k] * l * l * std::exp(-l * pose.height_sum());
        if (loop_radius > 0) scale *= 2 * scaled_bessels(l * loop_radius)[1];
        const auto b = scaled_bessels(l * offset);
        nodes_[k] = {l, scale * b[0], scale * b[1], scale * b[2], scale * b[3]};
    }
}

void HankelWeights::add_field(const Vector3& n, const Vector3& moment, const Vector3& offset,
                              double* weights) const {
    const double mz = -moment[2];  // the image's
    const double n_rho = flat_dot(n, offset), m_rho = flat_dot(moment, offset);
    const double vertical = n[2] * mz, flat = flat_dot(n, moment);
    const double mixed = n_rho * mz + n[2] * m_rho, radial = n_rho * m_rho;
    for (const Node& k : nodes_)
        *weights++ += k.b0 * vertical + k.b1 * (k.l * mixed - flat) + k.b2 * k.l * k.l * radial;
}

void HankelWeights::field(const Pose& pose, double* weights) const {
    std::fill_n(weights, nodes_.size(), 0.0);
    add_field(pose.coil, pose.moment, pose.offset, weights);
}

void HankelWeights::field_rate(const Pose& pose, const Pose& rate, double* weights) const {
    std::fill_n(weights, nodes_.size(), 0.0);
    if (rate.height_sum() != 0) {
        add_field(pose.coil, pose.moment, pose.offset, weights);
        for (std::size_t k = 0; k < nodes_.size(); ++k)
            weights[k] *= -nodes_[k].l * rate.height_sum();
    }
    if (rate.coil != Vector3{}) add_field(rate.coil, pose.moment, pose.offset, weights);
    if (rate.moment != Vector3{}) add_field(pose.coil, rate.moment, pose.offset, weights);
    if (rate.offset[0] == 0 && rate.offset[1] == 0) return;

    // Along a horizontal move e, b_n changes by -l^2 (e . rho) b_(n+1).
    const Vector3 &n = pose.coil, &m = pose.moment, &e = rate.offset;
    const double mz = -m[2], outward = flat_dot(e, pose.offset);
    const double n_rho = flat_dot(n, pose.offset), m_rho = flat_dot(m, pose.offset);
    const double mixed = n_rho * mz + n[2] * m_rho;
    const double mixed_rate = flat_dot(n, e) * mz + n[2] * flat_dot(m, e);
    const double radial_rate = flat_dot(n, e) * m_rho + n_rho * flat_dot(m, e);
    for (const Node& k : nodes_) {
        const double l2 = k.l * k.l;
        const double next_order =
            k.b1 * n[2] * mz + k.b2 * (k.l * mixed - flat_dot(n, m)) + k.b3 * l2 * n_rho * m_rho;
        *weights++ += k.b1 * k.l * mixed_rate + l2 * (k.b2 * radial_rate - outward * next_order);
    }
}

}  // namespace aem
