# The C interface for Cython: `from aem cimport capi`. aem/aem.h says what each name means.

cdef extern from "aem/aem.h" nogil:
    enum: AEM_INTERFACE_VERSION
    const char* aem_version()
    int aem_interface_version()

    ctypedef enum aem_status:
        AEM_OK, AEM_BAD_INPUT, AEM_OUT_OF_MEMORY, AEM_FAILED

    ctypedef struct aem_error:
        char message[1024]

    enum:
        AEM_TX_HEIGHT, AEM_TX_ROLL, AEM_TX_PITCH, AEM_TX_YAW
        AEM_TXRX_DX, AEM_TXRX_DY, AEM_TXRX_DZ
        AEM_RX_ROLL, AEM_RX_PITCH, AEM_RX_YAW
        AEM_GEOMETRY_SIZE
        AEM_OUTPUT_B, AEM_OUTPUT_DBDT
        AEM_BOXCAR, AEM_AREA_UNDER_CURVE, AEM_LINEAR_TAPER
        AEM_NOT_NORMALISED, AEM_PPM, AEM_PPM_PEAK_TO_PEAK

    ctypedef struct aem_filter:
        double cutoff
        double order
        int butterworth

    ctypedef struct aem_system_spec:
        size_t size
        double base_frequency
        const double* waveform
        size_t waveform_count
        const double* windows
        size_t window_count
        const aem_filter* filters
        size_t filter_count
        int output
        int weighting
        int normalisation
        int waveform_is_derivative
        double moment
        double loop_radius
        double sample_rate
        double scale[3]
        double reference_geometry[10]
        const double* loop_vertices
        size_t vertex_count
        int coincident

    void aem_system_spec_init(aem_system_spec* spec, size_t size)

    ctypedef struct aem_system

    aem_status aem_system_create(const aem_system_spec* spec, aem_system** system, aem_error* error)
    aem_status aem_system_read(const char* path, aem_system** system, aem_error* error)
    void aem_system_free(aem_system* system)

    enum:
        AEM_COAXIAL
        AEM_VERTICAL_COPLANAR
        AEM_COPLANAR

    ctypedef struct aem_coil_pair:
        double frequency
        double separation
        int orientation

    aem_status aem_system_create_pairs(
        const aem_coil_pair* pairs, size_t count, aem_system** system, aem_error* error)
    size_t aem_system_pair_count(const aem_system* system)

    size_t aem_system_window_count(const aem_system* system)
    const double* aem_system_windows(const aem_system* system)
    const char* aem_system_warnings(const aem_system* system)

    aem_status aem_forward(
        const aem_system* system, size_t count, size_t layers,
        const double* conductivity, const double* thickness, const double* geometry,
        double* primary, double* secondary, int threads, aem_error* error)

    const unsigned AEM_BY_CONDUCTIVITY
    const unsigned AEM_BY_THICKNESS
    unsigned AEM_BY_GEOMETRY(int element)
    size_t aem_column_count(unsigned wanted, size_t layers)

    aem_status aem_derivatives(
        const aem_system* system, size_t count, size_t layers,
        const double* conductivity, const double* thickness, const double* geometry,
        unsigned wanted, double* primary, double* secondary,
        double* primary_jacobian, double* secondary_jacobian, int threads, aem_error* error)

    const unsigned AEM_BY_CHARGEABILITY
    const unsigned AEM_BY_TIME_CONSTANT
    const unsigned AEM_BY_EXPONENT

    ctypedef struct aem_polarisation:
        const double* chargeability
        const double* time_constant
        const double* exponent

    aem_status aem_forward_chargeable(
        const aem_system* system, size_t count, size_t layers,
        const double* conductivity, const double* thickness, const aem_polarisation* polarisation,
        const double* geometry, double* primary, double* secondary, int threads, aem_error* error)

    aem_status aem_derivatives_chargeable(
        const aem_system* system, size_t count, size_t layers,
        const double* conductivity, const double* thickness, const aem_polarisation* polarisation,
        const double* geometry, unsigned wanted, double* primary, double* secondary,
        double* primary_jacobian, double* secondary_jacobian, int threads, aem_error* error)
