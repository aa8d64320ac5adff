// Products and Cholesky solves for matrices of a few dozen rows. At this size a general library
// spends longer on set-up than on arithmetic, and Eigen cannot choose its instructions at run time.
// The contracts are in kernels.hpp.
#pragma once

#include <math.h>

#include "kernels.hpp"

namespace aem::simd {

// A tile of c = a b, held in registers. Element (i, k) of a is a[i * a_row + k * a_column].
template <int Rows, int Packs, class P>
inline void product_tile(int inner, int stride, const double* a, int a_row, int a_column,
                         const double* b, double* c) {
    P sum[Rows][Packs];
    for (int i = 0; i < Rows; ++i)
        for (int j = 0; j < Packs; ++j) sum[i][j] = P(0.0);
    for (int k = 0; k < inner; ++k) {
        P row[Packs];
        for (int j = 0; j < Packs; ++j) row[j] = P::load(b + k * stride + j * P::kWidth);
        for (int i = 0; i < Rows; ++i) {
            const P factor(a[i * a_row + k * a_column]);
            for (int j = 0; j < Packs; ++j) sum[i][j] = plus_product(factor, row[j], sum[i][j]);
        }
    }
    for (int i = 0; i < Rows; ++i)
        for (int j = 0; j < Packs; ++j) sum[i][j].store(c + i * stride + j * P::kWidth);
}

template <int Rows, class P>
inline void product_rows(int inner, int stride, const double* a, int a_row, int a_column,
                         const double* b, double* c) {
    int j = 0;
    for (; j + 2 * P::kWidth <= stride; j += 2 * P::kWidth)
        product_tile<Rows, 2, P>(inner, stride, a, a_row, a_column, b + j, c + j);
    if (j < stride) product_tile<Rows, 1, P>(inner, stride, a, a_row, a_column, b + j, c + j);
}

template <class P>
inline void product(int rows, int inner, int stride, const double* a, int a_row, int a_column,
                    const double* b, double* c) {
    constexpr int kRows = 5;
    if (rows < kRows) {
        for (int i = 0; i < rows; ++i)
            product_rows<1, P>(inner, stride, a + i * a_row, a_row, a_column, b, c + i * stride);
        return;
    }
    for (int next = 0; next < rows; next += kRows) {
        const int i = next + kRows <= rows ? next : rows - kRows;  // the last tile overlaps
        product_rows<kRows, P>(inner, stride, a + i * a_row, a_row, a_column, b, c + i * stride);
    }
}

template <class P>
void multiply(int rows, int inner, int stride, const double* a, const double* b, double* c) {
    product<P>(rows, inner, stride, a, inner, 1, b, c);
}

template <class P>
void gram(int rows, int columns, int stride, const double* a, double* c) {
    product<P>(columns, rows, stride, a, 1, stride, a, c);
}

// One past the last column that a row's band holds.
static constexpr int band_end(int row, int band, int size) {
    return row + band < size ? row + band + 1 : size;
}

// Leaves zeros on and below the diagonal, within the vectors that the solves read, so that they
// need no masks.
template <class P>
bool cholesky(int size, int band, int stride, double* a, double* inverse_diagonal) {
    for (int i = 0; i < size; ++i) {
        double* row = a + i * stride;
        const double diagonal = row[i];
        const int first = i / P::kWidth * P::kWidth, end = band_end(i, band, size);
        for (int j = first; j < end; j += P::kWidth) {
            P even = P::load(row + j), odd(0.0);
            const double* above = j > band ? a + (j - band) * stride : a;
            for (; above + stride < row; above += 2 * stride) {
                even = minus_product(P(above[i]), P::load(above + j), even);
                odd = minus_product(P(above[stride + i]), P::load(above + stride + j), odd);
            }
            if (above < row) even = minus_product(P(above[i]), P::load(above + j), even);
            (even + odd).store(row + j);
        }
        if (!(row[i] > 1e-13 * diagonal)) return false;
        const double scale = inverse_diagonal[i] = 1.0 / sqrt(row[i]);
        (P::load(row + first) * P(scale) * P::ones_after(i - first)).store(row + first);
        for (int j = first + P::kWidth; j < end; j += P::kWidth)
            (P::load(row + j) * P(scale)).store(row + j);
    }
    return true;
}

template <class P>
void solve_lower(int size, int band, int stride, const double* u, const double* inverse_diagonal,
                 double* x) {
    for (int i = 0; i < size; ++i) {
        const P y(x[i] * inverse_diagonal[i]);
        for (int j = i / P::kWidth * P::kWidth, end = band_end(i, band, size); j < end;
             j += P::kWidth)
            minus_product(y, P::load(u + i * stride + j), P::load(x + j)).store(x + j);
    }
    for (int i = 0; i < size; ++i) x[i] *= inverse_diagonal[i];
}

template <class P>
void solve_upper(int size, int band, int stride, const double* u, const double* inverse_diagonal,
                 double* x) {
    for (int i = size - 1; i >= 0; --i) {
        const double* row = u + i * stride;
        // The values just found are read one by one: a vector load would wait for their stores.
        const int next = (i / P::kWidth + 1) * P::kWidth;
        P far(0.0);
        for (int j = next, end = band_end(i, band, size); j < end; j += P::kWidth)
            far = plus_product(P::load(row + j), P::load(x + j), far);
        double rest = x[i] - far.sum();
        for (int j = (next < size ? next : size) - 1; j > i; --j) rest -= row[j] * x[j];
        x[i] = rest * inverse_diagonal[i];
    }
}

template <class P>
void invert_lower(int size, int stride, const double* u, const double* inverse_diagonal,
                  double* out) {
    for (int i = 0; i < size; ++i) {
        double* row = out + i * stride;
        for (int j = 0; j < stride; j += P::kWidth) {
            P even(0.0), odd(0.0);
            int k = j;
            for (; k + 1 < i; k += 2) {
                even = minus_product(P(u[k * stride + i]), P::load(out + k * stride + j), even);
                odd = minus_product(P(u[(k + 1) * stride + i]), P::load(out + (k + 1) * stride + j),
                                    odd);
            }
            if (k < i)
                even = minus_product(P(u[k * stride + i]), P::load(out + k * stride + j), even);
            ((even + odd) * P(inverse_diagonal[i])).store(row + j);
        }
        row[i] = inverse_diagonal[i];
    }
}

// A vector that is read may reach into the rows on either side. What it takes from there is masked,
// or meets the zeros after x.
template <class P>
void square_times(int size, const float* root, const double* x, double* work, double* out) {
    const float* row = root;  // where its first column would be
    for (int i = 0; i < size; row += size - ++i) {
        const int first = i / P::kWidth * P::kWidth;
        P sum = P::widened(row + first) * P::ones_after(i - first - 1) * P::load(x + first);
        for (int j = first + P::kWidth; j < size; j += P::kWidth)
            sum = plus_product(P::widened(row + j), P::load(x + j), sum);
        work[i] = sum.sum();
    }
    for (int j = 0; j < size; j += P::kWidth) {
        P far(0.0), near(0.0);
        int i = 0;
        for (row = root; i < j; row += size - ++i)
            far = plus_product(P(work[i]), P::widened(row + j), far);
        for (; i < j + P::kWidth && i < size; row += size - ++i)
            near = plus_product(P(work[i]) * P::ones_after(i - j - 1), P::widened(row + j), near);
        (far + near).store(out + j);
    }
}

}  // namespace aem::simd
