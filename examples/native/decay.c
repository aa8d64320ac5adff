/* Prints each window's start and end, and its X, Y and Z over three layers: decay SYSTEM.stm */
#include <aem/aem.h>
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char** argv) {
    const double conductivity[] = {0.01, 0.2, 0.005}, thickness[] = {20, 30};
    const double geometry[AEM_GEOMETRY_SIZE] = {
        [AEM_TX_HEIGHT] = 120, [AEM_TXRX_DX] = -108, [AEM_TXRX_DZ] = -52};
    aem_system* system;
    aem_error error;

    aem_status status = aem_system_read(argc > 1 ? argv[1] : "tempest.stm", &system, &error);
    fputs(aem_system_warnings(system), stderr);
    const size_t n = aem_system_window_count(system);
    const double* windows = aem_system_windows(system);
    double* field = malloc(3 * n * sizeof *field);
    if (status == AEM_OK)
        status =
            aem_forward(system, 1, 3, conductivity, thickness, geometry, NULL, field, 1, &error);

    if (status != AEM_OK) fprintf(stderr, "%s\n", error.message);
    for (size_t w = 0; status == AEM_OK && w < n; ++w)
        printf("%.17g %.17g %.17g %.17g %.17g\n", windows[2 * w], windows[2 * w + 1], field[w],
               field[n + w], field[2 * n + w]);
    free(field);
    aem_system_free(system);
    return (int)status;
}
