// The TE reflection coefficient of a layered earth (Wait 1982) and its derivatives.
//
// At wavenumber l and frequency w the field in a layer obeys F'' = u^2 F, with u^2 = l^2 + k^2 and
// k^2 = i w mu0 sigma. Let G = F' (upwards) and W = G - l F, which is zero where the earth is air.
// Across a layer of thickness t, with C = cosh(ut) and S = sinh(ut)/u,
//
//     F <- C F + S G,        W <- C W + S (k^2 F - l W),
//
// and at the surface r = -W / (2 l F + W). Carrying W keeps r accurate when it is tiny. C and S are
// power series in (ut)^2, so a layer costs multiplications only: no root, exponential or sine.
//
// By reciprocity a change in a layer changes r by -2 l / (2 l F + W)^2, taken at the surface, times
//
//     i w mu0 (integral of F^2 over the layer) = i w mu0 ([F G] - t K) / (2 u^2)    per S/m,
//     -K                                                                            per metre,
//
// where K = G^2 - u^2 F^2 is constant within the layer. One upward sweep thus gives everything.
//
// P is a vector of doubles; its lanes are neighbouring wavenumbers.
#pragma once

#include <math.h>

#include "kernels.hpp"

namespace aem::simd {

// Ground below the depth where the field has fallen by this many e-foldings, one way, is unseen.
constexpr double kOpaque = 11.0;

template <class P>
struct Complex {
    P re, im;

    friend Complex operator*(Complex a, Complex b) {
        return {minus_product(a.im, b.im, a.re * b.re), plus_product(a.im, b.re, a.re * b.im)};
    }
    friend Complex operator*(P a, Complex b) { return {a * b.re, a * b.im}; }
    friend Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
    friend Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }

    // c + a b and c - a b
    friend Complex plus_product(P a, Complex b, Complex c) {
        return {plus_product(a, b.re, c.re), plus_product(a, b.im, c.im)};
    }
    friend Complex minus_product(P a, Complex b, Complex c) {
        return {minus_product(a, b.re, c.re), minus_product(a, b.im, c.im)};
    }
    friend Complex plus_product(Complex a, Complex b, Complex c) {
        return {minus_product(a.im, b.im, plus_product(a.re, b.re, c.re)),
                plus_product(a.im, b.re, plus_product(a.re, b.im, c.im))};
    }
    friend Complex minus_product(Complex a, Complex b, Complex c) {
        return {plus_product(a.im, b.im, minus_product(a.re, b.re, c.re)),
                minus_product(a.im, b.re, minus_product(a.re, b.im, c.im))};
    }
    friend Complex reciprocal(Complex a) {
        const P scale = P(1.0) / plus_product(a.re, a.re, a.im * a.im);
        return {a.re * scale, (P(0.0) - a.im) * scale};
    }
};

static constexpr double inverse_factorial(int n) {
    return n < 2 ? 1.0 : inverse_factorial(n - 1) / n;
}

// Horner's rule for real coefficients at a complex point, at two operations a term (Knuth 1962):
// the polynomial is reduced modulo z^2 - 2 Re(z) z + |z|^2 to `slope` z + `level`.
template <int Term, int Shift, class P>
inline Complex<P> reduce_series(Complex<P> z, P twice_real, P norm, P slope, P level) {
    if constexpr (Term < 0) {
        return {plus_product(slope, z.re, level), slope * z.im};
    } else {
        constexpr double coefficient = inverse_factorial(2 * Term + Shift);
        return reduce_series<Term - 1, Shift>(z, twice_real, norm,
                                              plus_product(twice_real, slope, level),
                                              minus_product(norm, slope, P(coefficient)));
    }
}

// The sum of z^n / (2n + Shift)! up to n = Degree.
template <int Degree, int Shift, class P>
inline Complex<P> series(Complex<P> z) {
    constexpr double last = inverse_factorial(2 * Degree + Shift);
    constexpr double next_to_last = inverse_factorial(2 * Degree - 2 + Shift);
    return reduce_series<Degree - 2, Shift>(z, z.re + z.re, plus_product(z.re, z.re, z.im * z.im),
                                            P(last), P(next_to_last));
}

// cosh(x) and sinh(x)/x
template <class P>
struct Hyperbolic {
    Complex<P> cosh, sinhc;
};

// `z` is x^2, and `size` bounds |z| over the lanes. Each degree is good to 1e-11 in its range.
template <class P>
inline Hyperbolic<P> hyperbolic(Complex<P> z, double size) {
    if (size < 0.02) return {series<3, 0>(z), series<3, 1>(z)};
    if (size < 0.4) return {series<5, 0>(z), series<5, 1>(z)};
    if (size < 2.0) return {series<7, 0>(z), series<7, 1>(z)};
    int halvings = 0;
    double scale = 1.0;
    for (; size * scale > 5.0; scale *= 0.25) ++halvings;
    z = P(scale) * z;
    Hyperbolic<P> h{series<9, 0>(z), series<9, 1>(z)};
    for (; halvings > 0; --halvings) {
        const Complex<P> square = h.cosh * h.cosh;
        h = {{square.re + square.re - P(1.0), square.im + square.im}, h.sinhc * h.cosh};
    }
    return h;
}

// One upward sweep, from the top of layer `bottom` taken as a halfspace, for the wavenumbers that
// start at `wavenumber`. Fills `by_conductivity` with ([F G] - t K) / u^2 and `by_thickness` with
// K, and returns F and W at the surface.
template <bool Conductivity, bool Thickness, class P>
inline void sweep(const ReflectionTask& task, const double* wavenumber, double omega_mu, int bottom,
                  Complex<P>* by_conductivity, Complex<P>* by_thickness, Complex<P>& surface_f,
                  Complex<P>& surface_w) {
    const P l = P::load(wavenumber), l2 = l * l;
    const double largest_l2 = wavenumber[P::kWidth - 1] * wavenumber[P::kWidth - 1];

    const P deep_k2(omega_mu * task.conductivity[bottom]);
    const P u_re = root(P(0.5) * (root(plus_product(l2, l2, deep_k2 * deep_k2)) + l2));
    Complex<P> f{u_re + l, P(0.5) * deep_k2 / u_re}, w{P(0.0), deep_k2};
    Complex<P> g = plus_product(l, f, w), fg = f * g;
    if constexpr (Conductivity) by_conductivity[bottom] = fg * reciprocal(Complex<P>{l2, deep_k2});
    if constexpr (Thickness) by_thickness[bottom] = {P(0.0), P(0.0)};

    for (int layer = bottom - 1; layer >= 0; --layer) {
        const double t = task.thickness[layer], k2 = omega_mu * task.conductivity[layer];
        const auto [c, sinhc] =
            hyperbolic(Complex<P>{l2 * P(t * t), P(k2 * t * t)}, (largest_l2 + k2) * t * t);
        const Complex<P> s = P(t) * sinhc;
        const Complex<P> q = minus_product(l, w, Complex<P>{P(-k2) * f.im, P(k2) * f.re});
        [[maybe_unused]] const Complex<P> invariant = minus_product(f, q, g * w);
        f = plus_product(s, g, c * f);
        w = plus_product(s, q, c * w);
        g = plus_product(l, f, w);
        if constexpr (Conductivity) {
            const Complex<P> below = plus_product(P(t), invariant, fg);
            fg = f * g;
            by_conductivity[layer] = (fg - below) * reciprocal(Complex<P>{l2, P(k2)});
        }
        if constexpr (Thickness) by_thickness[layer] = invariant;
    }
    surface_f = f;
    surface_w = w;
}

// Sums for one integral: real parts of all layers, then imaginary parts.
template <class P>
inline void accumulate(Complex<P> factor, const Complex<P>* terms, int count, P* re, P* im) {
    for (int layer = 0; layer < count; ++layer) {
        const Complex<P> sum = plus_product(factor, terms[layer], Complex<P>{re[layer], im[layer]});
        re[layer] = sum.re;
        im[layer] = sum.im;
    }
}

// Adds up the lanes of each of `count` sums, and clears them for the next frequency.
template <class P>
inline void collect(P* sums, int count, double* out) {
    for (int i = 0; i < count; i += P::kWidth) {
        P::lane_sums(sums + i).store(out + i);
        for (int lane = 0; lane < P::kWidth; ++lane) sums[i + lane] = P(0.0);
    }
}

// The layer in which `rate` times the rising `path` (to each layer's base) first passes kOpaque.
static inline int opaque_layer(const double* path, int deepest, double rate) {
    while (deepest > 0 && path[deepest - 1] * rate > kOpaque) --deepest;
    return deepest;
}

template <bool Conductivity, bool Thickness, class P>
void reflect_all(const ReflectionTask& task) {
    const int stride = padded(task.layers), parts = 2 * task.frequencies;
    double* depth = task.scratch;
    double* diffusion_path = depth + stride;
    auto* by_conductivity = reinterpret_cast<Complex<P>*>(diffusion_path + stride);
    auto* by_thickness = by_conductivity + stride;
    P* conductivity_sums = reinterpret_cast<P*>(by_thickness + stride);
    P* thickness_sums = conductivity_sums + 2 * stride * task.differentiated;
    for (int i = 0; i < 2 * (Conductivity + Thickness) * stride * task.differentiated; ++i)
        conductivity_sums[i] = P(0.0);

    // Re(u) is at least l and at least sqrt(w mu0 sigma / 2).
    for (int layer = 0; layer + 1 < task.layers; ++layer) {
        const double t = task.thickness[layer];
        depth[layer] = t + (layer ? depth[layer - 1] : 0.0);
        diffusion_path[layer] =
            t * sqrt(0.5 * task.conductivity[layer]) + (layer ? diffusion_path[layer - 1] : 0.0);
    }

    for (int i = 0; i < task.integrals * parts; ++i) task.values[i] = 0.0;
    for (int frequency = 0; frequency < task.frequencies; ++frequency) {
        const double omega_mu = task.omega[frequency] * kMu0;
        int bottom = opaque_layer(diffusion_path, task.layers - 1, sqrt(omega_mu));
        for (int k = 0; k < task.wavenumbers; k += P::kWidth) {
            bottom = opaque_layer(depth, bottom, task.wavenumber[k]);
            Complex<P> f, w;
            sweep<Conductivity, Thickness>(task, task.wavenumber + k, omega_mu, bottom,
                                           by_conductivity, by_thickness, f, w);
            const P l = P::load(task.wavenumber + k);
            const Complex<P> inverse = reciprocal(plus_product(l + l, f, w));
            const Complex<P> minus_r = w * inverse, gain = l * (inverse * inverse);
            for (int i = 0; i < task.integrals; ++i) {
                const P weight = P::load(task.weights + i * task.wavenumbers + k);
                task.values[i * parts + 2 * frequency] -= (weight * minus_r.re).sum();
                task.values[i * parts + 2 * frequency + 1] -= (weight * minus_r.im).sum();
                if (i >= task.differentiated) continue;
                const Complex<P> weighted = weight * gain;
                if constexpr (Conductivity) {
                    P* sums = conductivity_sums + 2 * i * stride;
                    accumulate({P(omega_mu) * weighted.im, P(-omega_mu) * weighted.re},
                               by_conductivity, bottom + 1, sums, sums + stride);
                }
                if constexpr (Thickness) {
                    P* sums = thickness_sums + 2 * i * stride;
                    accumulate(weighted + weighted, by_thickness, bottom + 1, sums, sums + stride);
                }
            }
        }
        for (int i = 0; i < task.differentiated; ++i) {
            const int out = (i * parts + 2 * frequency) * stride;
            if constexpr (Conductivity)
                collect(conductivity_sums + 2 * i * stride, 2 * stride, task.by_conductivity + out);
            if constexpr (Thickness)
                collect(thickness_sums + 2 * i * stride, 2 * stride, task.by_thickness + out);
        }
    }
}

template <class P>
void reflect(const ReflectionTask& task) {
    if (task.differentiated == 0) {
        reflect_all<false, false, P>(task);
    } else if (task.by_thickness == nullptr) {
        reflect_all<true, false, P>(task);
    } else {
        reflect_all<true, true, P>(task);
    }
}

}  // namespace aem::simd
