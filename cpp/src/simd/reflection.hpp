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
// In chargeable ground sigma is complex, so k^2 has a real part too, which is negative.
//
// P is a vector of doubles; its lanes are neighbouring wavenumbers.
#pragma once

#include <math.h>

#include "kernels.hpp"

#ifdef _MSC_VER
#define AEM_INLINE __forceinline
#else
#define AEM_INLINE inline __attribute__((always_inline))
#endif

namespace aem::simd {

// Ground below the depth where the field has fallen by this many e-foldings, one way, is unseen.
constexpr double kOpaque = 11.0, kApproximateOpaque = 5.0;

// An approximate model takes each degree of the series so much further.
constexpr double kApproximateReach = 10.0;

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

// A point z with what every polynomial needs of it.
template <class P>
struct Point {
    Complex<P> z;
    P twice_real, norm;

    Point(P re, P im, P im_squared)
        : z{re, im}, twice_real(re + re), norm(plus_product(re, re, im_squared)) {}
};

// Horner's rule for real coefficients at a complex point, at two operations a term (Knuth 1962):
// the polynomial is reduced modulo z^2 - 2 Re(z) z + |z|^2 to `slope` z + `level`.
template <int Term, int Shift, class P>
AEM_INLINE Complex<P> reduce_series(const Point<P>& p, P slope, P level) {
    if constexpr (Term < 0) {
        return {plus_product(slope, p.z.re, level), slope * p.z.im};
    } else {
        constexpr double coefficient = inverse_factorial(2 * Term + Shift);
        return reduce_series<Term - 1, Shift>(p, plus_product(p.twice_real, slope, level),
                                              minus_product(p.norm, slope, P(coefficient)));
    }
}

// The sum of z^n / (2n + Shift)! up to n = Degree.
template <int Degree, int Shift, class P>
AEM_INLINE Complex<P> series(const Point<P>& p) {
    constexpr double last = inverse_factorial(2 * Degree + Shift);
    constexpr double next_to_last = inverse_factorial(2 * Degree - 2 + Shift);
    return reduce_series<Degree - 2, Shift>(p, P(last), P(next_to_last));
}

// cosh(x) and sinh(x)/x
template <class P>
struct Hyperbolic {
    Complex<P> cosh, sinhc;
};

// z is x^2, and `size` bounds |z| over the lanes. Each degree is good to 1e-11 in its range.
template <class P>
AEM_INLINE Hyperbolic<P> hyperbolic(const Point<P>& z, double size) {
    if (size < 0.02) return {series<3, 0>(z), series<3, 1>(z)};
    if (size < 0.4) return {series<5, 0>(z), series<5, 1>(z)};
    if (size < 2.0) return {series<7, 0>(z), series<7, 1>(z)};
    int halvings = 0;
    double scale = 1.0;
    for (; size * scale > 5.0; scale *= 0.25) ++halvings;
    const P im = P(scale) * z.z.im;
    const Point<P> small(P(scale) * z.z.re, im, im * im);
    Hyperbolic<P> h{series<9, 0>(small), series<9, 1>(small)};
    for (; halvings > 0; --halvings) {
        const Complex<P> square = h.cosh * h.cosh;
        h = {{square.re + square.re - P(1.0), square.im + square.im}, h.sinhc * h.cosh};
    }
    return h;
}

// What a layer needs at one frequency. A vector is filled from memory for nothing, but from a
// register at the price of a multiplication, so these are worked out beforehand.
struct Layer {
    double t, t2, k2, minus_k2, k4, k2t2, k4t4;  // k2 is the imaginary part of k^2
    double real_k2;
    double depth, diffusion_path;  // sums down to its base: of t, and of t sqrt(sigma / 2)
};
static_assert(sizeof(Layer) <= kLayerScratch * sizeof(double));

// The real part of u^2.
template <bool Chargeable, class P>
AEM_INLINE P real_u2(P l2, const Layer& layer) {
    if constexpr (Chargeable) {
        return l2 + P(layer.real_k2);
    } else {
        return l2;
    }
}

// One upward sweep, from the top of layer `bottom` taken as a halfspace, for the wavenumbers that
// start at `wavenumber`. Fills `by_conductivity` with [F G] - t K and `by_thickness` with K, and
// returns F and W at the surface.
template <bool Chargeable, bool Conductivity, bool Thickness, class P>
AEM_INLINE void sweep(const Layer* layers, int bottom, const double* wavenumber, double greatest,
                      double strictness, Complex<P>* by_conductivity, Complex<P>* by_thickness,
                      Complex<P>& surface_f, Complex<P>& surface_w) {
    const P l = P::load(wavenumber), l2 = l * l;
    const double largest_l2 = greatest * greatest;

    // In the halfspace F = u + l and W = k^2, both here times Re(u).
    const P deep_k2(layers[bottom].k2), deep = real_u2<Chargeable>(l2, layers[bottom]);
    const P u_re2 = P(0.5) * (root(plus_product(deep, deep, P(layers[bottom].k4))) + deep);
    const P u_re = root(u_re2);
    Complex<P> f{plus_product(l, u_re, u_re2), P(0.5) * deep_k2}, w{P(0.0), deep_k2 * u_re};
    if constexpr (Chargeable) w.re = P(layers[bottom].real_k2) * u_re;
    Complex<P> g = plus_product(l, f, w), fg = f * g;
    if constexpr (Conductivity) by_conductivity[bottom] = fg;
    if constexpr (Thickness) by_thickness[bottom] = {P(0.0), P(0.0)};

    for (int i = bottom - 1; i >= 0; --i) {
        const Layer& layer = layers[i];
        const Point<P> z(real_u2<Chargeable>(l2, layer) * P(layer.t2), P(layer.k2t2),
                         P(layer.k4t4));
        const double largest = Chargeable ? largest_l2 - layer.real_k2 : largest_l2;
        const auto [c, sinhc] = hyperbolic(z, strictness * (largest * layer.t2 + layer.k2t2));
        const Complex<P> s = P(layer.t) * sinhc;
        Complex<P> q =
            minus_product(l, w, Complex<P>{P(layer.minus_k2) * f.im, P(layer.k2) * f.re});
        if constexpr (Chargeable) q = plus_product(P(layer.real_k2), f, q);
        [[maybe_unused]] const Complex<P> invariant = minus_product(f, q, g * w);
        f = plus_product(s, g, c * f);
        w = plus_product(s, q, c * w);
        g = plus_product(l, f, w);
        if constexpr (Conductivity) {
            const Complex<P> below = plus_product(P(layer.t), invariant, fg);
            fg = f * g;
            by_conductivity[i] = fg - below;
        }
        if constexpr (Thickness) by_thickness[i] = invariant;
    }
    surface_f = f;
    surface_w = w;
}

// Adds factor x term, over u^2 if `Divide`, times each integral's weight to its sums. An integral's
// sums are the real parts of all layers, then the imaginary parts. The division is slow, and is
// done here rather than in the sweep because here no layer waits for another.
template <bool Chargeable, bool Divide, class P>
AEM_INLINE void accumulate(const ReflectionTask& task, int k, const Layer* layers, int bottom,
                           Complex<P> factor, const Complex<P>* terms, P* sums) {
    const int stride = padded(task.layers), integrals = task.differentiated;
    const int wavenumbers = task.wavenumbers;
    const double* weights = task.weights + k;
    const P l = P::load(task.wavenumber + k), l2 = l * l;
    for (int i = 0; i <= bottom; ++i) {
        Complex<P> term = factor * terms[i];
        P scale(1.0);
        if constexpr (Divide) {
            const P real = real_u2<Chargeable>(l2, layers[i]);
            scale = scale / plus_product(real, real, P(layers[i].k4));
            term = term * Complex<P>{real, P(layers[i].minus_k2)};
        }
        P* sum = sums + i;
        for (int n = 0; n < integrals; ++n, sum += 2 * stride) {
            const P weight = scale * P::load(weights + n * wavenumbers);
            sum[0] = plus_product(weight, term.re, sum[0]);
            sum[stride] = plus_product(weight, term.im, sum[stride]);
        }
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

// Its phase lowers the real part of u, so the field reaches deeper into a chargeable layer.
static inline void polarise(const double* conductivity, double omega_mu, const Layer* above,
                            Layer& layer) {
    const double re = conductivity[0], im = conductivity[1], size = sqrt(re * re + im * im);
    layer.k2 = omega_mu * re;
    layer.real_k2 = -omega_mu * im;
    layer.depth = layer.t * re / size + (above ? above->depth : 0.0);
    layer.diffusion_path =
        layer.t * sqrt(0.5 * (size - im)) + (above ? above->diffusion_path : 0.0);
}

template <bool Chargeable, bool Conductivity, bool Thickness, class P>
void reflect_all(const ReflectionTask& task) {
    const int stride = padded(task.layers), parts = 2 * task.frequencies;
    auto* by_conductivity = reinterpret_cast<Complex<P>*>(task.scratch);
    auto* by_thickness = by_conductivity + stride;
    P* value_sums = reinterpret_cast<P*>(by_thickness + stride);
    P* conductivity_sums = value_sums + padded(2 * task.integrals);
    P* thickness_sums = conductivity_sums + 2 * stride * task.differentiated;
    P* sums_end = conductivity_sums + 2 * (Conductivity + Thickness) * stride * task.differentiated;
    for (P* sum = value_sums; sum < sums_end; ++sum) *sum = P(0.0);
    auto* values = reinterpret_cast<double*>(sums_end);
    auto* layers = reinterpret_cast<Layer*>(values + padded(2 * task.integrals));

    for (int i = 0; i < task.layers; ++i) {
        Layer& layer = layers[i];
        layer.t = i + 1 < task.layers ? task.thickness[i] : 0.0;
        layer.t2 = layer.t * layer.t;
        layer.depth = layer.t + (i ? layers[i - 1].depth : 0.0);
        layer.diffusion_path =
            layer.t * sqrt(0.5 * task.conductivity[i]) + (i ? layers[i - 1].diffusion_path : 0.0);
    }

    const double opaque = task.is_approximate ? kApproximateOpaque : kOpaque;
    const double strictness = task.is_approximate ? 1 / kApproximateReach : 1;
    // What is left out of an approximate model must not depend on the width of the vectors.
    const int group = task.is_approximate ? kPadding : P::kWidth;
    for (int frequency = 0; frequency < task.frequencies; ++frequency) {
        // Re(u) is at least sqrt(w mu0 sigma / 2), and at least l.
        const double omega_mu = task.omega[frequency] * kMu0;
        const double opaque_path = opaque / sqrt(omega_mu);
        int bottom = 0;
        for (;; ++bottom) {
            Layer& layer = layers[bottom];
            if constexpr (Chargeable) {
                polarise(task.spectrum + 2 * (frequency * task.layers + bottom), omega_mu,
                         bottom ? &layer - 1 : nullptr, layer);
            } else {
                layer.k2 = omega_mu * task.conductivity[bottom];
            }
            layer.minus_k2 = -layer.k2;
            layer.k4 = layer.k2 * layer.k2;
            layer.k2t2 = layer.k2 * layer.t2;
            layer.k4t4 = layer.k2t2 * layer.k2t2;
            if (bottom + 1 == task.layers || layer.diffusion_path > opaque_path) break;
        }
        for (int k = 0; k < task.wavenumbers; k += P::kWidth) {
            const double* together = task.wavenumber + k / group * group;
            while (bottom > 0 && layers[bottom - 1].depth * together[0] > opaque) --bottom;
            Complex<P> f, w;
            sweep<Chargeable, Conductivity, Thickness>(layers, bottom, task.wavenumber + k,
                                                       together[group - 1], strictness,
                                                       by_conductivity, by_thickness, f, w);
            const P l = P::load(task.wavenumber + k);
            const Complex<P> inverse = reciprocal(plus_product(l + l, f, w));
            const Complex<P> minus_r = w * inverse, gain = l * (inverse * inverse);
            for (int i = 0; i < task.integrals; ++i) {
                const P weight = P::load(task.weights + i * task.wavenumbers + k);
                value_sums[2 * i] = minus_product(weight, minus_r.re, value_sums[2 * i]);
                value_sums[2 * i + 1] = minus_product(weight, minus_r.im, value_sums[2 * i + 1]);
            }
            if constexpr (Conductivity)
                accumulate<Chargeable, true>(task, k, layers, bottom,
                                             {P(omega_mu) * gain.im, P(-omega_mu) * gain.re},
                                             by_conductivity, conductivity_sums);
            if constexpr (Thickness)
                accumulate<Chargeable, false>(task, k, layers, bottom, gain + gain, by_thickness,
                                              thickness_sums);
        }

        collect(value_sums, 2 * task.integrals, values);
        for (int i = 0; i < task.integrals; ++i) {
            task.values[i * parts + 2 * frequency] = values[2 * i];
            task.values[i * parts + 2 * frequency + 1] = values[2 * i + 1];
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

template <bool Chargeable, class P>
void reflect_wanted(const ReflectionTask& task) {
    if (task.differentiated == 0) {
        reflect_all<Chargeable, false, false, P>(task);
    } else if (task.by_thickness == nullptr) {
        reflect_all<Chargeable, true, false, P>(task);
    } else {
        reflect_all<Chargeable, true, true, P>(task);
    }
}

template <class P>
void reflect(const ReflectionTask& task) {
    task.spectrum ? reflect_wanted<true, P>(task) : reflect_wanted<false, P>(task);
}

}  // namespace aem::simd
