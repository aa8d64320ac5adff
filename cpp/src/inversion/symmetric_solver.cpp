#include "inversion/symmetric_solver.hpp"

#include <Eigen/Core>
#include <Eigen/Eigenvalues>
#include <algorithm>

namespace aem {
namespace {

using RowMajor = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
using Square = Eigen::Map<RowMajor, 0, Eigen::OuterStride<>>;
using Vector = Eigen::Map<Eigen::VectorXd>;

constexpr double kSmallestSingularValue = 1e-13;  // as a fraction of the largest

}  // namespace

SymmetricSolver::SymmetricSolver(const simd::Kernels& kernels, int size, bool always_svd)
    : kernels_(kernels),
      size_(size),
      stride_(simd::padded(size)),
      always_svd_(always_svd),
      factor_(size * stride_),
      diagonal_(stride_) {}

// For such a matrix the singular value decomposition is the eigendecomposition, which is cheaper.
// Scaling to a unit diagonal first keeps the truncation from depending on the parameters' units.
void SymmetricSolver::decompose() {
    Square a(factor_.data(), size_, size_, Eigen::OuterStride<>(stride_));
    const Eigen::VectorXd scale =
        (a.diagonal().array() > 0).select(a.diagonal().array().rsqrt(), 0);
    const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> svd(
        Eigen::MatrixXd(scale.asDiagonal() * a * scale.asDiagonal()));
    const Eigen::ArrayXd values = svd.eigenvalues();
    const Eigen::VectorXd kept =
        (values > kSmallestSingularValue * values.maxCoeff()).select(values.rsqrt(), 0);
    a = kept.asDiagonal() * svd.eigenvectors().transpose() * scale.asDiagonal();
}

void SymmetricSolver::half_solve(double* x) {
    if (!by_svd_)
        return kernels_.solve_lower(size_, band_, stride_, factor_.data(), diagonal_.data(), x);
    Vector v(x, size_);
    v = Square(factor_.data(), size_, size_, Eigen::OuterStride<>(stride_)) * v;
}

void SymmetricSolver::half_inverse(double* out) const {
    if (!by_svd_)
        return kernels_.invert_lower(size_, stride_, factor_.data(), diagonal_.data(), out);
    std::copy(factor_.begin(), factor_.end(), out);
}

void SymmetricSolver::solve(double* x) {
    half_solve(x);
    if (!by_svd_)
        return kernels_.solve_upper(size_, band_, stride_, factor_.data(), diagonal_.data(), x);
    Vector v(x, size_);
    v = Square(factor_.data(), size_, size_, Eigen::OuterStride<>(stride_)).transpose() * v;
}

}  // namespace aem
