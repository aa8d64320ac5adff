#include "inversion/blocks.hpp"

#include <algorithm>
#include <limits>

namespace aem {

Blocks::Blocks(const simd::Kernels& kernels, int size)
    : kernels_(kernels),
      size_(size),
      stride_(simd::padded(size)),
      solver_(kernels, size, false),
      matrix_(size * stride_),
      vector_(stride_) {}

void Blocks::root(const double* matrix, float* out) {
    constexpr double kLift = 1 + 1e-11;  // of the diagonal, so that a singular matrix has a factor
    std::fill(matrix_.begin(), matrix_.end(), 0.0);
    for (int i = 0; i < size_; ++i) {
        std::copy_n(matrix + i * size_, size_, &matrix_[i * stride_]);
        matrix_[i * stride_ + i] = kLift * matrix[i * size_ + i] + 1e-30;
    }
    const bool is_found = kernels_.cholesky(size_, size_, stride_, matrix_.data(), vector_.data());
    std::fill_n(out, size_ * size_, is_found ? 0.0f : std::numeric_limits<float>::quiet_NaN());
    for (int i = 0; i < size_ && is_found; ++i) {
        out[i * size_ + i] = static_cast<float>(1 / vector_[i]);
        for (int j = i + 1; j < size_; ++j)
            out[i * size_ + j] = static_cast<float>(matrix_[i * stride_ + j]);
    }
}

void Blocks::inverse_root(const float* root, const double* hessian, double lambda,
                          const double* extra, const bool* free, float* out, double* diagonal) {
    for (int i = 0; i < size_; ++i) std::copy_n(root + i * size_, size_, &matrix_[i * stride_]);
    solver_.factorise(size_, [&](double* a) {
        kernels_.gram(size_, size_, stride_, matrix_.data(), a);
        for (int i = 0; i < size_; ++i)
            for (int j = 0; j < size_; ++j) a[i * stride_ + j] += lambda * hessian[i * size_ + j];
        for (int i = 0; i < size_; ++i) {
            for (int j = 0; j < size_ && !free[i]; ++j) a[i * stride_ + j] = a[j * stride_ + i] = 0;
            diagonal[i] = a[i * stride_ + i] += extra[i];
        }
    });
    solver_.half_inverse(matrix_.data());
    for (int i = 0; i < size_; ++i)
        for (int j = 0; j < size_; ++j)
            out[i * size_ + j] = static_cast<float>(matrix_[i * stride_ + j]);
}

void Blocks::square_times(const float* root, const double* x, double* out) {
    kernels_.square_times(size_, root, x, vector_.data(), out);
}

}  // namespace aem
