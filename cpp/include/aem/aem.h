/* The C interface of aem: the responses of layered earths, and their derivatives.
 *
 * Any function may be called from any thread, and any number of threads may share one system until
 * it is freed. Nothing here throws, prints, exits or keeps state between calls. Arrays are
 * row-major doubles that the caller owns, and units are SI but for angles, which are in degrees.
 */
#ifndef AEM_AEM_H
#define AEM_AEM_H

#include <stddef.h>

/* It rises when something is added. Nothing is ever changed or taken away. */
#define AEM_INTERFACE_VERSION 2

#if defined(_WIN32) && defined(AEM_EXPORTING)
#define AEM_API __declspec(dllexport)
#elif defined(AEM_EXPORTING)
#define AEM_API __attribute__((visibility("default")))
#else
#define AEM_API
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* Of the library that is running: its release, such as "1.0.0", and its AEM_INTERFACE_VERSION. */
AEM_API const char* aem_version(void);
AEM_API int aem_interface_version(void);

typedef enum aem_status {
    AEM_OK = 0,
    AEM_BAD_INPUT = 1, /* an argument or a file is wrong */
    AEM_OUT_OF_MEMORY = 2,
    AEM_FAILED = 3 /* anything else, such as a thread that could not be started */
} aem_status;

/* The last argument of whatever can fail. It may be NULL. */
typedef struct aem_error {
    char message[1024]; /* UTF-8: what is wrong and how to mend it; empty after success */
} aem_error;

/* The places of a geometry's elements. x points along the flight, y to the left and z up. Offsets
 * are the receiver's position minus the transmitter's. Left side up (roll), nose down (pitch) and a
 * left turn (yaw) are positive. */
enum {
    AEM_TX_HEIGHT = 0,
    AEM_TX_ROLL = 1,
    AEM_TX_PITCH = 2,
    AEM_TX_YAW = 3,
    AEM_TXRX_DX = 4,
    AEM_TXRX_DY = 5,
    AEM_TXRX_DZ = 6,
    AEM_RX_ROLL = 7,
    AEM_RX_PITCH = 8,
    AEM_RX_YAW = 9,
    AEM_GEOMETRY_SIZE = 10
};

/* dB/dt is the physical derivative. B is minus the physical secondary field. */
enum { AEM_OUTPUT_B = 0, AEM_OUTPUT_DBDT = 1 };
enum { AEM_BOXCAR = 0, AEM_AREA_UNDER_CURVE = 1, AEM_LINEAR_TAPER = 2 };
enum { AEM_NOT_NORMALISED = 0, AEM_PPM = 1, AEM_PPM_PEAK_TO_PEAK = 2 };

typedef struct aem_filter {
    double cutoff; /* Hz */
    double order;
    int butterworth; /* if 0, the gain is 1 / (1 + i f / cutoff)^order */
} aem_filter;

/* A system as arrays. Start from aem_system_spec_init, then give at least the base frequency, the
 * waveform and the windows. Later releases may add members at the end. */
typedef struct aem_system_spec {
    size_t size;
    double base_frequency; /* Hz */

    /* [waveform_count][2]: time, and current as a fraction of its peak, joined by straight lines.
     * They cover at least half a period; the other half is the negative. */
    const double* waveform;
    size_t waveform_count;
    const double* windows; /* [window_count][2]: start and end, on the waveform's clock */
    size_t window_count;
    const aem_filter* filters; /* low-pass, applied one after another */
    size_t filter_count;

    int output;                 /* by default AEM_OUTPUT_DBDT */
    int weighting;              /* by default AEM_BOXCAR */
    int normalisation;          /* by default AEM_NOT_NORMALISED */
    int waveform_is_derivative; /* if not 0, the waveform is the current's time derivative */
    double moment;              /* turns x peak current x area; by default 1 */
    double loop_radius;         /* by default 0, a dipole */
    double sample_rate;         /* Hz; by default 0, for continuous time */
    double scale[3];            /* on X, Y and Z, by default 1; 1e15 gives fT */
    double reference_geometry[AEM_GEOMETRY_SIZE]; /* for ppm */

    /* Since version 2. [vertex_count][2]: x and y of a polygon, in metres from the transmitter's
     * position. If there are any, they take the place of loop_radius. */
    const double* loop_vertices;
    size_t vertex_count;
    int coincident; /* if not 0, the loop is also the receiver, and Z is the mean field within it */
} aem_system_spec;

/* Fills in the defaults: aem_system_spec_init(&spec, sizeof spec). */
AEM_API void aem_system_spec_init(aem_system_spec* spec, size_t size);

typedef struct aem_system aem_system;

/* Make a system from arrays, which are copied, or from a .stm file. That takes about 0.1 s, so keep
 * it. On failure *system is NULL. On Windows the path is UTF-8. */
AEM_API aem_status aem_system_create(const aem_system_spec* spec, aem_system** system,
                                     aem_error* error);
AEM_API aem_status aem_system_read(const char* path, aem_system** system, aem_error* error);
AEM_API void aem_system_free(aem_system* system); /* NULL is allowed */

/* Since version 2: a frequency-domain system, which aem_system_read also makes from ga-aem's file.
 *
 * Its bird has the height and attitude of the geometry's transmitter, and the other elements have
 * no effect. Where the arrays below have [3][window], it has [2][pair]: the in-phase and then the
 * quadrature, in ppm, and positive over a conductor. */
enum { AEM_COAXIAL = 0, AEM_VERTICAL_COPLANAR = 1, AEM_COPLANAR = 2 };
typedef struct aem_coil_pair {
    double frequency;  /* Hz */
    double separation; /* m */
    int orientation;
} aem_coil_pair;
AEM_API aem_status aem_system_create_pairs(const aem_coil_pair* pairs, size_t count,
                                           aem_system** system, aem_error* error);
AEM_API size_t aem_system_pair_count(const aem_system* system); /* 0 in the time domain */

/* The windows, [count][2], and a line for each thing in the file that had no effect. They last as
 * long as the system. */
AEM_API size_t aem_system_window_count(const aem_system* system);
AEM_API const double* aem_system_windows(const aem_system* system);
AEM_API const char* aem_system_warnings(const aem_system* system);

/* Models `count` soundings on up to `threads` threads, the caller's among them. The answer does not
 * depend on their number. If any sounding is refused, nothing is written.
 *
 *   conductivity  [count][layers], from the top down
 *   thickness     [count][layers - 1]; may be NULL for a halfspace
 *   geometry      [count][AEM_GEOMETRY_SIZE]
 *   primary       [count][3], for X, Y and Z; NaN at zero offset. May be NULL
 *   secondary     [count][3][window]
 */
AEM_API aem_status aem_forward(const aem_system* system, size_t count, size_t layers,
                               const double* conductivity, const double* thickness,
                               const double* geometry, double* primary, double* secondary,
                               int threads, aem_error* error);

/* Derivatives to ask for, joined by |. Their columns come in this order, with the elements in
 * theirs, and are per S/m, per metre and per degree. */
#define AEM_BY_CONDUCTIVITY 1u
#define AEM_BY_THICKNESS 2u
#define AEM_BY_GEOMETRY(element) (4u << (element))

/* Only for aem_derivatives_chargeable. Their columns follow the thicknesses', before the elements'.
 */
#define AEM_BY_CHARGEABILITY (4u << AEM_GEOMETRY_SIZE)
#define AEM_BY_TIME_CONSTANT (8u << AEM_GEOMETRY_SIZE)
#define AEM_BY_EXPONENT (16u << AEM_GEOMETRY_SIZE)

/* How many columns they take; 0 if they or the layers would be refused. */
AEM_API size_t aem_column_count(unsigned wanted, size_t layers);

/* As aem_forward, with the analytic derivatives too.
 *
 *   primary_jacobian    [count][3][column], which is 0 for the layers. May be NULL
 *   secondary_jacobian  [count][3][window][column]
 */
AEM_API aem_status aem_derivatives(const aem_system* system, size_t count, size_t layers,
                                   const double* conductivity, const double* thickness,
                                   const double* geometry, unsigned wanted, double* primary,
                                   double* secondary, double* primary_jacobian,
                                   double* secondary_jacobian, int threads, aem_error* error);

/* Induced polarisation, since version 2: the resistivity is rho0 (1 - m z / (1 + z)), where z is
 * (i omega tau)^c (Pelton et al. 1978). Each array is [count][layers]. Where m is 0, the other two
 * may be 0. */
typedef struct aem_polarisation {
    const double* chargeability; /* m, from 0 to 0.99 */
    const double* time_constant; /* tau */
    const double* exponent;      /* c, above 0 and at most 1 */
} aem_polarisation;

/* As aem_forward and aem_derivatives, over chargeable layers. The conductivity is that at DC,
 * 1 / rho0. A system prepares itself for such earths as it meets them, which may take seconds.
 * A polarisation of NULL is none. */
AEM_API aem_status aem_forward_chargeable(const aem_system* system, size_t count, size_t layers,
                                          const double* conductivity, const double* thickness,
                                          const aem_polarisation* polarisation,
                                          const double* geometry, double* primary,
                                          double* secondary, int threads, aem_error* error);
AEM_API aem_status aem_derivatives_chargeable(const aem_system* system, size_t count, size_t layers,
                                              const double* conductivity, const double* thickness,
                                              const aem_polarisation* polarisation,
                                              const double* geometry, unsigned wanted,
                                              double* primary, double* secondary,
                                              double* primary_jacobian, double* secondary_jacobian,
                                              int threads, aem_error* error);

#ifdef __cplusplus
}
#endif

#endif
