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
// An approximate grid has these, and is one level wider.
constexpr double kApproximateLastExponent = 10.0, kApproximateFirstFraction = 0.45;

// The taper, in l times the offset: where it is a half, its width, and where it has ended. Against
// a halfspace's closed forms it errs by 2e-5 at offsets of up to 30 diffusion lengths.
constexpr double kTaperMiddle = 27.0, kTaperWidth = 9.0, kTaperEnd = 70.0;
constexpr double kTaperSpacing = 0.0795;  // that resolves the tapered Bessel functions alone

// It is even in u, so that it leaves the late response as smooth as it is.
double taper(double u) {
    return (std::erfc((u - kTaperMiddle) / kTaperWidth) -
            std::erfc((u + kTaperMiddle) / kTaperWidth)) /
           (2 * std::erf(kTaperMiddle / kTaperWidth));
}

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

double flat_dot(const Vector3& a, const Vector3& b) { return a[0] * b[0] + a[1] * b[1]; }

}  // namespace

void Extent::add(const Pose& pose, double loop_radius) {
    const double offset = std::sqrt(flat_dot(pose.offset, pose.offset));
    least_height_sum = std::min(least_height_sum, std::max(pose.height_sum(), 0.0));
    greatest_height_sum = std::max(greatest_height_sum, pose.height_sum());
    nearest = std::min(nearest, offset);
    reach = std::max(reach, offset + loop_radius);
}

void WavenumberGrid::cover(const Extent& e, bool may_taper, double earth_wavenumber, double phase) {
    // Far from the transmitter the Bessel functions oscillate and the field is what little is left
    // of their cancellation, so the rule must be both finer and longer.
    const double ratio = std::min(e.reach / e.least_height_sum, 2 * kMaxReach);
    const double cancellation = std::log1p(ratio * ratio);
    const double plain = 2 * simd::kPi * std::atan2(1.0, ratio) / (15 + 3 * cancellation);
    // A conductivity's phase brings the singularities of r nearer to the real axis.
    const double for_earth = kPhaseSlack * kWidestSpacing * (1 - 2 * phase / simd::kPi);
    const double tapered = 1 / (1 / kTaperSpacing + 1 / for_earth);
    is_tapered_ = may_taper && tapered > plain;
    const double needed = is_tapered_ ? tapered : std::min(plain, for_earth);
    const bool is_approximate = is_approximate_ && !is_tapered_;
    const int level =
        std::max(0, static_cast<int>(std::ceil(3 * std::log2(kWidestSpacing / needed)))) -
        is_approximate;
    const double spacing = kWidestSpacing * std::exp2(-level / 3.0);

    double highest =
        ((is_approximate ? kApproximateLastExponent : kLastExponent) + 3 * cancellation) /
        e.least_height_sum;
    if (is_tapered_) highest = std::min(highest, kTaperEnd / std::max(e.nearest, 1e-6 * e.reach));
    const double widest = e.greatest_height_sum + e.reach;
    const double scale = is_tapered_ ? widest : e.greatest_height_sum;
    const double lowest = (is_approximate ? kApproximateFirstFraction : kFirstFraction) *
                          std::clamp(earth_wavenumber * scale, 1e-5, scale / widest) / scale;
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

// J_n(u) / u^n for n = 0 to 3. These stay smooth through u = 0, and so does the field.
void HankelWeights::scaled_bessels(double offset) {
    double *b0 = b_.data(), *b1 = b0 + size_, *b2 = b1 + size_, *b3 = b2 + size_;
    for (int k = kernels_.bessels(size_, l_, offset, b0); k < size_; ++k) {
        const double u = l_[k] * offset;
        b0[k] = j0(u);
        b1[k] = j1(u) / u;
        b2[k] = (2 * b1[k] - b0[k]) / (u * u);
        b3[k] = (4 * b2[k] - b1[k]) / (u * u);
    }
}

void HankelWeights::place(const WavenumberGrid& grid, const Pose& pose, double loop_radius,
                          int lacks) {
    const double offset = std::sqrt(flat_dot(pose.offset, pose.offset));
    l_ = grid.nodes();
    size_ = grid.size();
    while (grid.is_tapered() && size_ > 0 && l_[size_ - simd::kPadding] * offset > kTaperEnd)
        size_ -= simd::kPadding;
    scale_.resize(size_);
    b_.resize(4 * size_);

    for (int k = kernels_.decays(size_, l_, pose.height_sum(), scale_.data()); k < size_; ++k)
        scale_[k] = std::exp(-l_[k] * pose.height_sum());
    for (int k = 0; k < size_; ++k) scale_[k] *= -1e-7 * grid.weights()[k];
    for (int power = lacks; power < 2; ++power)
        for (int k = 0; k < size_; ++k) scale_[k] *= l_[k];
    if (grid.is_tapered())
        for (int k = 0; k < size_; ++k) scale_[k] *= taper(l_[k] * offset);
    if (loop_radius > 0) {
        scaled_bessels(loop_radius);
        for (int k = 0; k < size_; ++k) scale_[k] *= 2 * b_[size_ + k];
    }
    scaled_bessels(offset);
    for (double* b = b_.data(); b < b_.data() + b_.size(); b += size_)
        for (int k = 0; k < size_; ++k) b[k] *= scale_[k];
}

void HankelWeights::add_field(const Vector3& n, const Vector3& moment, const Vector3& offset,
                              double level, double slope, double* weights) const {
    const double mz = -moment[2];  // the image's
    const double n_rho = flat_dot(n, offset), m_rho = flat_dot(moment, offset);
    const double vertical = n[2] * mz, flat = flat_dot(n, moment);
    const double mixed = n_rho * mz + n[2] * m_rho, radial = n_rho * m_rho;
    const double *l = l_, *b0 = b_.data(), *b1 = b0 + size_, *b2 = b1 + size_;
    for (int k = 0; k < size_; ++k)
        weights[k] +=
            (b0[k] * vertical + b1[k] * (l[k] * mixed - flat) + b2[k] * l[k] * l[k] * radial) *
            (level + slope * l[k]);
}

void HankelWeights::add_field(const Pose& pose, double* weights) const {
    add_field(pose.coil, pose.moment, pose.offset, 1, 0, weights);
}

void HankelWeights::add_rate(const Pose& pose, const Pose& rate, double* weights) const {
    if (rate.height_sum() != 0)
        add_field(pose.coil, pose.moment, pose.offset, 0, -rate.height_sum(), weights);
    if (rate.coil != Vector3{}) add_field(rate.coil, pose.moment, pose.offset, 1, 0, weights);
    if (rate.moment != Vector3{}) add_field(pose.coil, rate.moment, pose.offset, 1, 0, weights);
    if (rate.offset[0] == 0 && rate.offset[1] == 0) return;

    // Along a horizontal move e, b_n changes by -l^2 (e . rho) b_(n+1).
    const Vector3 &n = pose.coil, &m = pose.moment, &e = rate.offset;
    const double mz = -m[2], outward = flat_dot(e, pose.offset);
    const double n_rho = flat_dot(n, pose.offset), m_rho = flat_dot(m, pose.offset);
    const double mixed = n_rho * mz + n[2] * m_rho;
    const double mixed_rate = flat_dot(n, e) * mz + n[2] * flat_dot(m, e);
    const double radial_rate = flat_dot(n, e) * m_rho + n_rho * flat_dot(m, e);
    const double vertical = n[2] * mz, flat = flat_dot(n, m), radial = n_rho * m_rho;
    const double *b1 = b_.data() + size_, *b2 = b1 + size_, *b3 = b2 + size_;
    for (int k = 0; k < size_; ++k) {
        const double l = l_[k], l2 = l * l;
        const double next_order =
            b1[k] * vertical + b2[k] * (l * mixed - flat) + b3[k] * l2 * radial;
        weights[k] += b1[k] * l * mixed_rate + l2 * (b2[k] * radial_rate - outward * next_order);
    }
}

}  // namespace aem
