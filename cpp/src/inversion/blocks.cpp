#include "inversion/blocks.hpp"

#include <algorithm>
#include <limits>

namespace aem {

Blocks::Blocks(const simd::Kernels& kernels, int size)
    : kernels_(kernels),
      size_(size),
      stride_(simd::padded(size)),
      matrix_(size * stride_),
      other_(size * stride_),
      vector_(stride_),
      work_(stride_),
      product_(stride_) {}

bool Blocks::factorise(float* root) {
    constexpr double kLift = 1 + 1e-11;  // of the diagonal, so that a singular matrix has a factor
    for (int i = 0; i < size_; ++i) {
        double* row = &matrix_[i * stride_];
        row[i] = kLift * row[i] + 1e-30;
        std::fill(row + size_, row + stride_, 0.0);
    }
    const bool is_found = kernels_.cholesky(size_, size_, stride_, matrix_.data(), work_.data());
    std::fill_n(root, root_size(size_), is_found ? 0.0f : std::numeric_limits<float>::quiet_NaN());
    return is_found;
}

void Blocks::root(const double* matrix, float* out) {
    for (int i = 0; i < size_; ++i) std::copy_n(matrix + i * size_, size_, &matrix_[i * stride_]);
    if (!factorise(out)) return;
    for (int i = 0; i < size_; ++i) {
        *out++ = static_cast<float>(1 / work_[i]);
        for (int j = i + 1; j < size_; ++j) *out++ = static_cast<float>(matrix_[i * stride_ + j]);
    }
}

// An inverse's root is a lower triangle. With the parameters in reverse order it is an upper one.
void Blocks::inverse_root(const float* root, const double* hessian, double lambda,
                          const double* extra, const bool* free, float* out, double* diagonal) {
    const int last = size_ - 1;
    std::fill(other_.begin(), other_.end(), 0.0);
    for (int i = 0; i < size_; ++i)
        for (int j = i; j < size_; ++j) other_[i * stride_ + last - j] = *root++;
    kernels_.gram(size_, size_, stride_, other_.data(), matrix_.data());
    const auto sum = [&](int i, int j) -> double& {
        return matrix_[(last - i) * stride_ + last - j];
    };
    for (int i = 0; i < size_; ++i)
        for (int j = 0; j < size_; ++j) sum(i, j) += lambda * hessian[i * size_ + j];
    for (int i = 0; i < size_; ++i) {
        for (int j = 0; j < size_ && !free[i]; ++j) sum(i, j) = sum(j, i) = 0;
        diagonal[i] = sum(i, i) += extra[i];
    }
    if (!factorise(out)) return;
    kernels_.invert_lower(size_, stride_, matrix_.data(), work_.data(), other_.data());
    for (int i = last; i >= 0; --i)
        for (int j = i; j >= 0; --j) *out++ = static_cast<float>(other_[i * stride_ + j]);
}

void Blocks::square_times(const float* root, const double* x, double* out) {
    std::copy_n(x, size_, vector_.data());
    kernels_.square_times(size_, root, vector_.data(), work_.data(), product_.data());
    std::copy_n(product_.data(), size_, out);
}

}  // namespace aem
