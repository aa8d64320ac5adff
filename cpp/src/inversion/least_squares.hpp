// The small dense problems of one sounding: a regularised step, and the posterior covariance.
#pragma once

#include <memory>

#include "common/instruction_set.hpp"

namespace aem {

// Minimise |w (r - J s)|^2 + lambda (s' R s + 2 q' s) over the step s, within bounds. This is Eq.
// 35 of Brodie (2015), written for the step.
//
// A bunch has several soundings' data and parameters, one sounding after another. Each datum
// depends only on its own sounding, so J holds only those columns, and the equations are as banded
// as R.
struct StepProblem {
    const double* jacobian;  // J, [data][parameters]
    const double* residual;  // r, [data]
    const double* weight;    // w, [data]; a datum of weight 0 is left out, and may be NaN
    const double* hessian;   // R, [parameters][parameters]: half the model norm's second derivative
    const double* gradient;  // q, [parameters]: half its first
    const double* lower;     // [parameters], bounds on s; where they meet, the parameter is held
    const double* upper;

    // lambda is chosen in this range so that the first term comes as near as it can to the target.
    double target, lambda_guess, lambda_min, lambda_max;

    // If the target is out of reach, lambda falls below its range for as long as the step changes
    // none of a sounding's first `watched` parameters by `short_step`: so short a step is safe, and
    // slow.
    double short_step;
    int watched;

    // Levenberg's damping: this times the square of each watched parameter's change is added.
    double damping;
};

struct StepOutcome {
    double lambda;
    double promise;  // the fall in the objective, damping aside
};

// Working storage for one thread. A matrix on which Cholesky's method fails, or every matrix if
// `always_svd`, is solved by a truncated singular value decomposition.
class LeastSquares {
public:
    LeastSquares(int data, int parameters, bool always_svd,
                 const simd::Kernels& kernels = aem::kernels(), int soundings = 1);
    LeastSquares(LeastSquares&&) noexcept;
    ~LeastSquares();

    StepOutcome step(const StepProblem& problem, double* step);

    // The inverse of J' w^2 J + prior_precision, [parameters][parameters], for one sounding.
    void covariance(const double* jacobian, const double* weight, const double* prior_precision,
                    double* out);

private:
    class State;
    std::unique_ptr<State> state_;
};

}  // namespace aem
