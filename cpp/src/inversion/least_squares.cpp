#include "inversion/least_squares.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

#include "inversion/symmetric_solver.hpp"

namespace aem {

class LeastSquares::State {
public:
    State(int data, int size, bool always_svd, const simd::Kernels& kernels, int soundings)
        : kernels_(kernels),
          data_(data),
          size_(size),
          stride_(simd::padded(size)),
          soundings_(soundings),
          own_(size / soundings),
          band_(size),
          solver_(kernels, size, always_svd),
          weighted_(std::max(data, size) * stride_),
          residual_(data),
          normal_(size * stride_),
          hessian_(size * stride_),
          descent_(stride_),
          step_(stride_),
          held_step_(stride_),
          work_(stride_),
          block_(soundings > 1 ? own_ * simd::padded(own_) : 0) {}

    StepOutcome step(const StepProblem& p, double* out) {
        misfit_ = 0;
        for (int i = 0; i < data_; ++i) {
            residual_[i] = p.weight[i] == 0 ? 0.0 : p.weight[i] * p.residual[i];
            misfit_ += residual_[i] * residual_[i];
        }
        load(p.hessian);
        if (soundings_ == 1) {
            form_normal_matrix(p.jacobian, p.weight, normal_.data());
            kernels_.multiply(1, data_, stride_, residual_.data(), weighted_.data(),
                              descent_.data());
        } else {
            form_bunch(p);
        }
        damping_ = p.damping;
        watched_.clear();
        for (int first = 0; first < size_; first += own_)
            for (int i = first; i < first + p.watched; ++i) watched_.push_back(i);
        for (const int i : watched_) normal_[i * stride_ + i] += damping_;

        held_.clear();
        std::fill(held_step_.begin(), held_step_.end(), 0.0);
        for (int i = 0; i < size_; ++i)
            if (p.lower[i] >= p.upper[i]) hold(i, p.lower[i]);

        // A parameter that would cross a bound is held on it, one that is held against the pull of
        // the objective is let go, and the rest are found again.
        constexpr int kMostRounds = 12;
        double floor = p.lambda_min;
        double lambda = std::min(std::max(p.lambda_guess, floor), p.lambda_max);
        for (int round = 0; round < kMostRounds; ++round) {
            lambda = search(p, lambda, floor);
            const bool released = release(p, lambda);
            if (!hold_trespassers(p) && !released) break;
        }
        std::copy_n(step_.begin(), size_, out);
        kernels_.multiply(1, size_, stride_, step_.data(), hessian_.data(), work_.data());
        double norm_change = 0;
        for (int j = 0; j < size_; ++j) norm_change += step_[j] * (work_[j] + 2 * p.gradient[j]);
        return {lambda, misfit_ - linearised_misfit() - lambda * norm_change};
    }

    void covariance(const double* jacobian, const double* weight, const double* prior,
                    double* out) {
        form_normal_matrix(jacobian, weight, normal_.data());
        load(prior);
        held_.clear();
        factorise(1.0);
        solver_.half_inverse(weighted_.data());
        kernels_.gram(size_, size_, stride_, weighted_.data(), normal_.data());
        for (int i = 0; i < size_; ++i) std::copy_n(&normal_[i * stride_], size_, out + i * size_);
    }

private:
    // Of one sounding, with rows of padded(own_).
    void form_normal_matrix(const double* jacobian, const double* weight, double* normal) {
        const int data = data_ / soundings_, stride = simd::padded(own_);
        for (int i = 0; i < data; ++i) {
            double* row = &weighted_[i * stride];
            const double w = weight[i];
            if (w == 0) {
                std::fill_n(row, own_, 0.0);
            } else {
                for (int j = 0; j < own_; ++j) row[j] = w * jacobian[i * own_ + j];
            }
        }
        kernels_.gram(data, own_, stride, weighted_.data(), normal);
    }

    // The normal matrix and the descent, a block at a time; and the band, with the loaded R.
    void form_bunch(const StepProblem& p) {
        const int data = data_ / soundings_, stride = simd::padded(own_);
        for (int first = 0, datum = 0; first < size_; first += own_, datum += data) {
            form_normal_matrix(p.jacobian + datum * own_, p.weight + datum, block_.data());
            for (int i = 0; i < own_; ++i)
                std::copy_n(&block_[i * stride], own_, &normal_[(first + i) * stride_ + first]);
            kernels_.multiply(1, data, stride, &residual_[datum], weighted_.data(), block_.data());
            std::copy_n(block_.begin(), own_, &descent_[first]);
        }
        band_ = own_ - 1;
        for (int i = 0; i < size_; ++i)
            for (int j = size_ - 1; j > i + band_; --j)
                if (hessian_[i * stride_ + j] != 0) band_ = j - i;
    }

    void load(const double* hessian) {
        for (int i = 0; i < size_; ++i)
            std::copy_n(hessian + i * size_, size_, &hessian_[i * stride_]);
    }

    void hold(int parameter, double step) {
        held_.push_back(parameter);
        held_step_[parameter] = step;
    }

    bool hold_trespassers(const StepProblem& p) {
        const std::size_t before = held_.size();
        for (int i = 0; i < size_; ++i) {
            const double within = std::min(std::max(step_[i], p.lower[i]), p.upper[i]);
            if (step_[i] < within || step_[i] > within) hold(i, step_[i] = within);
        }
        return held_.size() > before;
    }

    bool release(const StepProblem& p, double lambda) {
        const auto pulled_inwards = [&](int i) {
            double slope = lambda * p.gradient[i] - descent_[i];
            for (int j = 0; j < size_; ++j) slope += coefficient(i, j, lambda) * step_[j];
            return p.lower[i] < p.upper[i] && (step_[i] == p.lower[i] ? slope < 0 : slope > 0);
        };
        const std::size_t before = held_.size();
        held_.erase(std::remove_if(held_.begin(), held_.end(), pulled_inwards), held_.end());
        return held_.size() < before;
    }

    double coefficient(int i, int j, double lambda) const {
        return normal_[i * stride_ + j] + lambda * hessian_[i * stride_ + j];
    }

    void factorise(double lambda) {
        solver_.factorise(band_, [&](double* a) {
            const double *normal = normal_.data(), *hessian = hessian_.data();
            for (int i = 0, end = size_ * stride_; i < end; ++i)
                a[i] = normal[i] + lambda * hessian[i];
            for (const int i : held_) {
                for (int j = 0; j < size_; ++j) a[i * stride_ + j] = a[j * stride_ + i] = 0;
                a[i * stride_ + i] = 1;
            }
        });
    }

    void solve(const StepProblem& p, double lambda) {
        factorise(lambda);
        std::fill(step_.begin(), step_.end(), 0.0);
        for (int j = 0; j < size_; ++j) step_[j] = descent_[j] - lambda * p.gradient[j];
        for (const int i : held_)
            for (int j = 0; j < size_; ++j) step_[j] -= coefficient(i, j, lambda) * held_step_[i];
        solver_.solve(step_.data());
        for (const int i : held_) step_[i] = held_step_[i];
    }

    double linearised_misfit() {
        kernels_.multiply(1, size_, stride_, step_.data(), normal_.data(), work_.data());
        double misfit = misfit_;
        for (int j = 0; j < size_; ++j) misfit += step_[j] * (work_[j] - 2 * descent_[j]);
        for (const int j : watched_) misfit -= damping_ * step_[j] * step_[j];
        return std::max(misfit, 0.0);
    }

    // d(misfit) / d(ln lambda) = 2 lambda^2 g' A^-1 g, with g the model norm's gradient after the
    // step.
    double misfit_slope(const StepProblem& p, double lambda) {
        kernels_.multiply(1, size_, stride_, step_.data(), hessian_.data(), work_.data());
        for (int j = 0; j < size_; ++j) work_[j] += p.gradient[j];
        for (const int i : held_) work_[i] = 0;
        solver_.half_solve(work_.data());
        double sum = 0;
        for (int j = 0; j < size_; ++j) sum += work_[j] * work_[j];
        return 2 * lambda * lambda * sum;
    }

    bool is_short(const StepProblem& p) const {
        const auto small = [&](int i) { return std::abs(step_[i]) < p.short_step; };
        return p.short_step > 0 && std::all_of(watched_.begin(), watched_.end(), small);
    }

    // Newton's method on log misfit against log lambda, kept inside a shrinking bracket. The misfit
    // rises with lambda. Leaves the last trial's step in step_, and may lower `floor`.
    double search(const StepProblem& p, double lambda, double& floor) {
        constexpr int kMostTrials = 40;
        constexpr double kTolerance = 0.004, kLongestJump = 4.0, kFall = 3.0, kNoGain = 1e-3;
        double low = floor, high = p.lambda_max, last_misfit = misfit_, last_gain = 0;
        bool low_tried = false, high_tried = false;
        for (int trial = 1;; ++trial) {
            solve(p, lambda);
            const double misfit = linearised_misfit(), excess = std::log(misfit / p.target);
            if (!(std::abs(excess) > kTolerance) || trial == kMostTrials) return lambda;
            (excess > 0 ? high : low) = lambda;
            (excess > 0 ? high_tried : low_tried) = true;
            if (excess > 0 && lambda <= floor && is_short(p)) {
                // Gains that are small and shrinking mean that lambda no longer matters.
                const double gain = last_misfit - misfit;
                if (last_misfit < misfit_ && gain < kNoGain * misfit && gain <= last_gain)
                    return lambda;
                last_gain = last_misfit < misfit_ ? gain : 0;
                last_misfit = misfit;
                lambda = low = floor /= kFall;
                continue;
            }
            if (high <= low * 1.001) return lambda;
            double jump = -excess * misfit / misfit_slope(p, lambda);
            if (!(std::abs(jump) < kLongestJump)) jump = std::copysign(kLongestJump, -excess);
            lambda *= std::exp(jump);
            if (lambda <= low) lambda = low_tried ? std::sqrt(low * high) : low;
            if (lambda >= high) lambda = high_tried ? std::sqrt(low * high) : high;
        }
    }

    const simd::Kernels& kernels_;
    int data_, size_, stride_;
    int soundings_, own_, band_;  // the second counts each one's parameters
    SymmetricSolver solver_;
    Buffer weighted_, residual_, normal_, hessian_, descent_, step_, held_step_, work_, block_;
    std::vector<int> held_, watched_;
    double misfit_ = 0, damping_ = 0;
};

LeastSquares::LeastSquares(int data, int parameters, bool always_svd, const simd::Kernels& kernels,
                           int soundings)
    : state_(std::make_unique<State>(data, parameters, always_svd, kernels, soundings)) {}

LeastSquares::LeastSquares(LeastSquares&&) noexcept = default;

LeastSquares::~LeastSquares() = default;

StepOutcome LeastSquares::step(const StepProblem& problem, double* step) {
    return state_->step(problem, step);
}

void LeastSquares::covariance(const double* jacobian, const double* weight,
                              const double* prior_precision, double* out) {
    state_->covariance(jacobian, weight, prior_precision, out);
}

}  // namespace aem
