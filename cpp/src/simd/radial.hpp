// The factors of a Hankel transform that depend on the geometry, for a vector of wavenumbers at a
// time. The contracts are in kernels.hpp.
#pragma once

#include "kernels.hpp"
#include "reflection.hpp"

namespace aem::simd {

// The power series of J_2(u) / u^2 and J_3(u) / u^3, in u^2.
struct BesselSeries {
    double second[24] = {1.0 / 8}, third[24] = {1.0 / 48};

    constexpr BesselSeries() {
        for (int k = 1; k < 24; ++k) {
            second[k] = -second[k - 1] / (4.0 * k * (k + 2));
            third[k] = -third[k - 1] / (4.0 * k * (k + 3));
        }
    }
};

template <class P>
int bessels(int count, const double* wavenumber, double offset, double* out) {
    static constexpr BesselSeries kSeries;
    int done = 0;
    for (; done < count; done += P::kWidth) {
        const double largest = wavenumber[done + P::kWidth - 1] * offset;
        if (largest > 8) break;
        const P u = P::load(wavenumber + done) * P(offset), u2 = u * u;
        P b2(0.0), b3(0.0);
        for (int k = largest < 0.25 ? 5 : largest < 2 ? 11 : 23; k >= 0; --k) {
            b2 = plus_product(b2, u2, P(kSeries.second[k]));
            b3 = plus_product(b3, u2, P(kSeries.third[k]));
        }
        const P b1 = minus_product(u2, b3, P(4.0) * b2);
        minus_product(u2, b2, b1 + b1).store(out + done);
        b1.store(out + count + done);
        b2.store(out + 2 * count + done);
        b3.store(out + 3 * count + done);
    }
    return done;
}

// A Taylor series at a 64th of the exponent, squared six times.
template <class P>
int decays(int count, const double* wavenumber, double height, double* out) {
    static constexpr double kTerms[] = {inverse_factorial(11),
                                        inverse_factorial(10),
                                        inverse_factorial(9),
                                        inverse_factorial(8),
                                        inverse_factorial(7),
                                        inverse_factorial(6),
                                        inverse_factorial(5),
                                        inverse_factorial(4),
                                        inverse_factorial(3),
                                        inverse_factorial(2),
                                        1.0,
                                        1.0};
    int done = 0;
    for (; done < count && wavenumber[done + P::kWidth - 1] * height < 32; done += P::kWidth) {
        const P x = P::load(wavenumber + done) * P(-height / 64);
        P sum(0.0);
        for (const double term : kTerms) sum = plus_product(sum, x, P(term));
        for (int i = 0; i < 6; ++i) sum = sum * sum;
        sum.store(out + done);
    }
    return done;
}

}  // namespace aem::simd
