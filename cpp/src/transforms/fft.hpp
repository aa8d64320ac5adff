#pragma once

#include <complex>
#include <unsupported/Eigen/FFT>
#include <vector>

namespace aem {

// The discrete Fourier transform of real series of one length, in O(n log n) for every length.
class RealFft {
public:
    explicit RealFft(int size);

    // Harmonics 0 to size / 2, unscaled.
    std::vector<std::complex<double>> operator()(const std::vector<double>& series);

private:
    int size_;
    Eigen::FFT<double> fft_;
    // Eigen is quadratic in a large prime factor. For such a length these hold Bluestein's (1970)
    // chirp and its spectrum, which turn the transform into a convolution of a friendly length.
    std::vector<std::complex<double>> chirp_, chirp_spectrum_;
};

}  // namespace aem
