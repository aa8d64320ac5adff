#include "transforms/window_operator.hpp"

#include <Eigen/Core>
#include <Eigen/QR>
#include <algorithm>
#include <cmath>
#include <limits>
#include <memory>
#include <utility>

#include "simd/kernels.hpp"
#include "transforms/harmonics.hpp"

namespace aem {
namespace {

using Eigen::ArrayXd;
using Eigen::Index;
using Eigen::MatrixXd;
using Eigen::VectorXd;

constexpr int kMostFrequencies = 72, kMostForSector = 400;

ArrayXd decay_rates(double lowest_omega, double highest_omega, double sector) {
    // Near the imaginary axis a relaxation is a resonance, and is that much narrower.
    const double step = std::min(1.17, std::exp(0.2 * (simd::kPi / 2 - sector)));
    std::vector<double> rates;
    for (double x = 1e-3 * lowest_omega; x < 1e4 * highest_omega;) {
        rates.push_back(x);
        x *= x > 0.2 * lowest_omega && x < 3 * highest_omega ? step : 1.6;
    }
    return Eigen::Map<ArrayXd>(rates.data(), static_cast<Index>(rates.size()));
}

// Real and imaginary parts of each relaxation: [rate][part].
MatrixXd relaxations(const ArrayXd& rates, const double* omega, Index count) {
    MatrixXd parts(rates.size(), 2 * count);
    for (Index k = 0; k < count; ++k) {
        parts.col(2 * k) = omega[k] / (omega[k] * omega[k] + rates.square());
        parts.col(2 * k + 1) = parts.col(2 * k).array() * rates;
        parts.col(2 * k) *= omega[k];
    }
    return parts;
}

// Those of rates that are turned through `sector`: the real part of each, and then the imaginary.
MatrixXd turned_relaxations(const ArrayXd& rates, double sector, const double* omega, Index count) {
    if (sector == 0) return relaxations(rates, omega, count);
    const ArrayXd re = rates * std::cos(sector), im = rates * std::sin(sector);
    const ArrayXd square_re = re.square() - im.square(), square_im = 2 * re * im;
    const Index n = rates.size();
    MatrixXd parts(2 * n, 2 * count);
    ArrayXd below(n), scale(n);
    for (Index k = 0; k < count; ++k) {
        below = square_re + omega[k] * omega[k];
        scale = omega[k] / (below.square() + square_im.square());
        parts.col(2 * k).head(n) = omega[k] * scale * below;
        parts.col(2 * k).tail(n) = -omega[k] * scale * square_im;
        parts.col(2 * k + 1).head(n) = scale * (re * below + im * square_im);
        parts.col(2 * k + 1).tail(n) = scale * (im * below - re * square_im);
    }
    return parts;
}

// A relaxation never comes alone: a spread of wavenumbers goes with it. The weakest signal that can
// hide an error at one rate is thus its neighbours' response, falling off as a power of the rate.
// `power` is 3 for a thin sheet, the steepest case, and 1.5 for a halfspace.
VectorXd envelope(const ArrayXd& rates, const VectorXd& response, double power) {
    VectorXd size = response.cwiseAbs();
    for (Index i = 1; i < size.size(); ++i)
        size[i] = std::max(size[i], size[i - 1] * std::pow(rates[i - 1] / rates[i], power));
    for (Index i = size.size() - 2; i >= 0; --i)
        size[i] = std::max(size[i], size[i + 1] * rates[i] / rates[i + 1]);
    return size;
}

// What one row of a matrix must reproduce, and the error that it may make.
struct Goal {
    VectorXd response, slack;
};

// A relaxation is smooth in the frequency, so a run of close harmonics can hand their weights to a
// few Chebyshev points among them, with no error above rounding.
class Condenser {
public:
    Condenser(const std::vector<double>& harmonics, double sector) {
        for (auto first = harmonics.begin(); first != harmonics.end();) {
            auto end =
                std::upper_bound(first, harmonics.end(), *first * (1 + 0.15 * std::cos(sector)));
            end = first + std::min<Index>(end - first, kLongestRun);
            runs_.push_back(end - first);
            for (Index i = 0; i < std::min<Index>(end - first, kPoints); ++i)
                omega.push_back(end - first <= kPoints
                                    ? first[i]
                                    : (*first + end[-1] + (end[-1] - *first) * std::cos(angle(i))) /
                                          2);
            first = end;
        }
        for (Index i = 0; i < kPoints; ++i)
            for (Index n = 0; n < kPoints; ++n)
                to_points_(i, n) = (n ? 2 : 1) * std::cos(n * angle(i)) / kPoints;
    }

    // [part]: the weights on the real and imaginary parts in turn; and the sums of their sizes.
    void condense(const Harmonics::Spectrum& weights, double* parts, double* sizes) const {
        Index first = 0;
        for (const Index count : runs_) {
            const Index points = std::min(count, kPoints);
            Eigen::Matrix<double, 2, kPoints> moments = decltype(moments)::Zero();
            double size = 0;
            for (Index k = first; k < first + count; ++k) {
                const Eigen::Vector2d weight(weights[k].real(), -weights[k].imag());
                size += weight.cwiseAbs().sum();
                if (count <= kPoints) {
                    moments.col(k - first) = weight;
                    continue;
                }
                const double twice = 4.0 * (k - first) / (count - 1) - 2;  // they are evenly spaced
                Eigen::Vector2d before = weight * twice / 2, now = weight;
                for (Index n = 0; n < kPoints; ++n) {
                    moments.col(n) += now;
                    before = std::exchange(now, Eigen::Vector2d(twice * now - before));
                }
            }
            if (count > kPoints) moments *= to_points_.transpose();
            parts = std::copy_n(moments.data(), 2 * points, parts);
            sizes = std::fill_n(sizes, points, size / points);
            first += count;
        }
    }

    std::vector<double> omega;  // of the points

private:
    static constexpr Index kPoints = 12, kLongestRun = 8192;
    static double angle(Index point) { return simd::kPi * (point + 0.5) / kPoints; }

    std::vector<Index> runs_;
    Eigen::Matrix<double, kPoints, kPoints> to_points_;
};

void add_goals(Harmonics& harmonics, Index windows, const ArrayXd& rates, double sector,
               double tolerance, std::vector<Goal>& goals) {
    const Condenser condenser(harmonics.omega(), sector);
    const auto count = static_cast<Index>(condenser.omega.size());
    const Eigen::Map<const ArrayXd> omega(condenser.omega.data(), count);
    MatrixXd weights(2 * count, windows), sizes(count, windows), shares(rates.size(), count);
    for (Index w = 0; w < windows; ++w)
        condenser.condense(harmonics.weights(static_cast<int>(w)), &weights(0, w), &sizes(0, w));
    for (Index k = 0; k < count; ++k) shares.col(k) = omega[k] / (omega[k] + rates);
    const MatrixXd response = relaxations(rates, omega.data(), count) * weights;
    const MatrixXd rounding = shares * sizes;
    MatrixXd turned;
    if (sector > 0) turned = turned_relaxations(rates, sector, omega.data(), count) * weights;
    // Nothing is gained by accuracy far below the strongest window, or below the rounding error.
    const VectorXd floor = 1e-5 * envelope(rates, response.cwiseAbs().rowwise().maxCoeff(), 1.5);
    for (Index w = 0; w < windows; ++w) {
        const VectorXd slack =
            tolerance * (envelope(rates, response.col(w), 3) + floor) + 3e-15 * rounding.col(w);
        goals.push_back(sector > 0 ? Goal{turned.col(w), slack.replicate(2, 1)}
                                   : Goal{response.col(w), slack});
    }
}

// The best row for these relaxations; false if it misses the tolerance.
bool fit_row(const MatrixXd& basis, const Goal& goal, VectorXd& row) {
    MatrixXd design = goal.slack.cwiseInverse().asDiagonal() * basis;
    const VectorXd scale = design.colwise().norm().cwiseInverse();
    design *= scale.asDiagonal();
    const VectorXd wanted = goal.response.cwiseQuotient(goal.slack);
    const VectorXd solution = design.householderQr().solve(wanted);
    row = solution.cwiseProduct(scale);
    return ((design * solution - wanted).array().abs() <= 1).all();
}

// Fits every row, starting with the one that failed last time, as it is likely to fail again.
bool fit_rows(const MatrixXd& basis, const std::vector<Goal>& goals, std::size_t& hardest,
              std::vector<VectorXd>& rows) {
    for (std::size_t done = 0; done < goals.size(); ++done) {
        if (!fit_row(basis, goals[hardest], rows[hardest])) return false;
        hardest = (hardest + 1) % goals.size();
    }
    return true;
}

}  // namespace

std::optional<WindowOperator> fold_windows(const std::vector<System>& systems, double tolerance,
                                           double sector, bool is_long) {
    WindowOperator folded;
    std::vector<std::unique_ptr<Harmonics>> harmonics;
    double lowest = std::numeric_limits<double>::infinity(), highest = 0;
    for (const System& system : systems) {
        validate(system);
        harmonics.push_back(std::make_unique<Harmonics>(system, is_long));
        lowest = std::min(lowest, harmonics.back()->omega().front());
        highest = std::max(highest, harmonics.back()->omega().back());
        folded.primary_factors.push_back(harmonics.back()->primary_factor());
    }
    const ArrayXd rates = decay_rates(lowest, highest, sector);
    std::vector<Goal> goals;
    for (std::size_t i = 0; i < systems.size(); ++i)
        add_goals(*harmonics[i], static_cast<Index>(systems[i].windows.size()), rates, sector,
                  tolerance, goals);

    std::vector<VectorXd> rows(goals.size());
    std::size_t hardest = 0;
    const Index most =
        sector > 0 ? std::min<Index>(kMostForSector, rates.size() / 2) : kMostFrequencies;
    for (Index count = 6; count <= most; count += 1 + (sector > 0 ? count / 12 : 0)) {
        for (const double top : {1.0, 0.6, 0.3, 0.1, 0.03}) {
            const ArrayXd omega =
                ArrayXd::LinSpaced(count, std::log(lowest), std::log(top * highest)).exp();
            if (omega[1] <= omega[0] ||
                !fit_rows(turned_relaxations(rates, sector, omega.data(), count), goals, hardest,
                          rows))
                continue;
            folded.omega.assign(omega.begin(), omega.end());
            auto row = rows.begin();
            for (const System& system : systems) {
                auto& matrix = folded.matrices.emplace_back();
                for (std::size_t w = 0; w < system.windows.size(); ++w, ++row)
                    matrix.insert(matrix.end(), row->begin(), row->end());
            }
            return folded;
        }
    }
    return std::nullopt;
}

}  // namespace aem
