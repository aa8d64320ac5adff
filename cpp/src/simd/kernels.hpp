// The arithmetic that is compiled once for each instruction set.
//
// Files in this folder are built with different machine flags. They must not use inline functions
// or templates of the standard library: the linker keeps one copy of each, and if it kept the
// AVX-512 copy the program would stop on an older processor. Hence the plain pointers.
#pragma once

namespace aem::simd {

// Rows and wavenumber grids are padded to a multiple of the widest vector.
constexpr int kPadding = 8;
static constexpr int padded(int count) { return (count + kPadding - 1) / kPadding * kPadding; }

constexpr int kMostLanes = 16;  // of `whiten`

constexpr double kPi = 3.14159265358979323846;
constexpr double kMu0 = 4e-7 * kPi;

// Weighted sums over wavenumber of the earth's reflection coefficient, at many frequencies.
// A "part" is the real or imaginary part at one frequency: part 2f is real and 2f + 1 imaginary.
struct ReflectionTask {
    int frequencies;
    const double* omega;       // rad/s
    int wavenumbers;           // a multiple of kPadding
    const double* wavenumber;  // 1/m, rising; any eight neighbours span a factor of 20 at most
    int layers;
    const double* conductivity;  // S/m
    const double* thickness;     // m
    int integrals;
    const double* weights;  // [integral][wavenumber]
    double* values;         // [integral][part]

    // The first `differentiated` integrals are also differentiated by the layer properties.
    int differentiated;
    double* by_conductivity;  // [integral][part][padded(layers)]
    double* by_thickness;     // likewise, or null
    double* scratch;          // reflection_scratch() values, aligned to 64 bytes

    // For a chargeable earth, in place of `conductivity`: [frequency][layer][real, imaginary]. The
    // derivatives are then by these complex numbers.
    const double* spectrum = nullptr;

    bool is_approximate = false;  // good to about 1e-4, and not 1e-10
};

constexpr int kLayerScratch = 10;
static constexpr int reflection_scratch(int layers, int integrals, int differentiated) {
    return (4 * kPadding * (1 + differentiated) + kLayerScratch) * padded(layers) +
           (kPadding + 1) * padded(2 * integrals);
}

// Matrices are row-major with a `stride` that is a multiple of kPadding, and finite in the padding.
// A dense block of a sparse factor, as panels of kPanelRows rows, each stored column by column. In
// a lower triangle a panel ends at the diagonal.
constexpr int kPanelRows = 8;
static constexpr int panel_length(int first_row, int columns, bool is_triangle) {
    return is_triangle && first_row + kPanelRows < columns ? first_row + kPanelRows : columns;
}

template <class T>
struct Panels {
    int count, columns;
    bool is_triangle;
    const int* rows;  // of x. They fill the last panel with one that is spare.
    const T* values;
};

// x is [row][width] and own is [column][width], where a row takes a multiple of 64 bytes.
template <class T>
struct PanelKernels {
    void (*spread)(const Panels<T>& a, int width, T* x, T* own);   // x[rows] += a own
    void (*collect)(const Panels<T>& a, int width, T* x, T* own);  // own += a' x[rows]
};

struct Kernels {
    const char* name;

    void (*reflect)(const ReflectionTask& task);

    // out[n][count] = J_n(u) / u^n for n = 0 to 3, where u is the wavenumber times the offset; and
    // out[count] = exp(-wavenumber x height). Each does the small arguments, and says how many.
    int (*bessels)(int count, const double* wavenumber, double offset, double* out);
    int (*decays)(int count, const double* wavenumber, double height, double* out);

    // c[rows][stride] = a[rows][inner] b[inner][stride]
    void (*multiply)(int rows, int inner, int stride, const double* a, const double* b, double* c);

    // c[columns][stride] = a' a, where a is [rows][stride]
    void (*gram)(int rows, int columns, int stride, const double* a, double* c);

    // Overwrites the upper triangle of a with the U of a = U' U. The diagonal's reciprocals go to
    // `inverse_diagonal`. False when a is not safely positive definite. No element that is
    // more than `band` from the diagonal is other than zero.
    bool (*cholesky)(int size, int band, int stride, double* a, double* inverse_diagonal);

    // Overwrites x[stride] with the solution of U' y = x, or of U y = x.
    void (*solve_lower)(int size, int band, int stride, const double* u,
                        const double* inverse_diagonal, double* x);
    void (*solve_upper)(int size, int band, int stride, const double* u,
                        const double* inverse_diagonal, double* x);

    // out = the inverse of U', where U has no band.
    void (*invert_lower)(int size, int stride, const double* u, const double* inverse_diagonal,
                         double* out);

    // out = R' R x. `root` holds R's rows from the diagonal on, end to end, and then padded(1) - 1
    // zeros. The vectors are padded, x with zeros.
    void (*square_times)(int size, const float* root, const double* x, double* work, double* out);

    // For each of `lanes` matrices L L' = shared + diag(noise), finds L^-1 times three vectors.
    // `size` is a multiple of 3. `shared` is [size][size] with a unit diagonal, and only its lower
    // triangle is read. `noise` is [size][lane]. `rows` is [size + 3][size][lane]: working storage,
    // and then the vectors, which are overwritten. It is best aligned to 64 bytes.
    int lanes;
    void (*whiten)(int size, const float* shared, const float* noise, float* rows);

    PanelKernels<float> single_panels;
    PanelKernels<double> double_panels;
};

extern const Kernels kPortable;
#ifdef AEM_X86
extern const Kernels kAvx2;
extern const Kernels kAvx512;
#endif
#ifdef AEM_ARM
extern const Kernels kNeon;
#endif

}  // namespace aem::simd
