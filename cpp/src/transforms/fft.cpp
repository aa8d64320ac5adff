#include "transforms/fft.hpp"

#include <cstdint>

#include "simd/kernels.hpp"

namespace aem {
namespace {

bool has_large_prime_factor(int n) {
    for (int p = 2; p <= 31; ++p)
        while (n % p == 0) n /= p;
    return n > 1;
}

}  // namespace

RealFft::RealFft(int size) : size_(size) {
    fft_.SetFlag(Eigen::FFT<double>::HalfSpectrum);
    if (!has_large_prime_factor(size)) return;
    int length = 1;
    while (length < 2 * size) length *= 2;
    std::vector<std::complex<double>> kernel(length);
    for (std::int64_t k = 0; k < size; ++k) {
        const auto phase = static_cast<double>(k * k % (2 * size));
        chirp_.push_back(std::polar(1.0, -simd::kPi * phase / size));
        kernel[k] = kernel[(length - k) % length] = std::conj(chirp_.back());
    }
    fft_.fwd(chirp_spectrum_, kernel);
}

std::vector<std::complex<double>> RealFft::operator()(const std::vector<double>& series) {
    std::vector<std::complex<double>> spectrum;
    if (chirp_.empty()) {
        fft_.fwd(spectrum, series);
        return spectrum;
    }
    std::vector<std::complex<double>> product;
    spectrum.resize(chirp_spectrum_.size());
    for (int k = 0; k < size_; ++k) spectrum[k] = series[k] * chirp_[k];
    fft_.fwd(product, spectrum);
    for (std::size_t k = 0; k < product.size(); ++k) product[k] *= chirp_spectrum_[k];
    fft_.inv(spectrum, product);
    spectrum.resize(size_ / 2 + 1);
    for (std::size_t k = 0; k < spectrum.size(); ++k) spectrum[k] *= chirp_[k];
    return spectrum;
}

}  // namespace aem
