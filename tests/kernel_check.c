/* Compares the kernel with plain loops in double precision, for builds that Python cannot load. */

#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int is_supported(void);
int products(const void **, int64_t, int64_t, int64_t, int64_t, double *, int64_t);
void distances(const void **, int64_t, int64_t, int64_t, double *);
void weighted_sum(const void **, int64_t, const float *, int64_t, int64_t, void *, int64_t);
int copy_finite(const void *, int64_t, int64_t, float *);
double top_axis(const double *, int64_t, int64_t, const double *, double *);

enum { MOST_ROWS = 36, MOST_WIDTH = 1201 };
static int faults;
static double exact[MOST_ROWS][MOST_WIDTH], out[(MOST_ROWS + 1) * MOST_ROWS];
static float stored[MOST_ROWS][MOST_WIDTH], written[MOST_WIDTH];

static void expect(double found, double wanted, double tolerance) {
    faults += !(fabs(found - wanted) <= tolerance);
}

static double value_at(const void *row, int format, int k) {
    if (format == 0) return ((const float *)row)[k];
    int bits = ((const uint16_t *)row)[k], fraction = format == 1 ? 7 : 10;
    int exponent = (bits & 0x7fff) >> fraction, bias = format == 1 ? 127 : 15;
    double digits = (bits & ((1 << fraction) - 1)) + (exponent ? 1 << fraction : 0);
    return (bits >> 15 ? -1 : 1) * ldexp(digits, (exponent ? exponent : 1) - bias - fraction);
}

static void fill(void *row, int format, int width) {
    for (int k = 0; k < width; k++) { /* between 1/2 and 2 in size */
        int sign = rand() & 0x8000;
        if (format == 0) ((float *)row)[k] = (sign ? -1 : 1) * (0.5f + rand() % 1500 / 1000.0f);
        else ((uint16_t *)row)[k] = sign | (format == 1 ? 0x3f00 + rand() % 256 : 0x3800 + rand() % 2048);
    }
}

static void check(int format, int size, int width) {
    const void *rows[MOST_ROWS];
    float weights[MOST_ROWS];
    for (int i = 0; i < size; i++) {
        fill(stored[i], format, width);
        rows[i] = stored[i];
        weights[i] = (i + 1.0f) / size / size;
        for (int k = 0; k < width; k++) exact[i][k] = value_at(rows[i], format, k);
    }
    for (int centred = 0; centred < 2; centred++) {
        memset(out, 0, sizeof out);
        products(rows, format, size - centred, width, centred, out, MOST_ROWS);
        for (int i = 0; i < size - centred; i++)
            for (int j = 0; j <= i; j++) {
                double sum = 0, *origin = exact[size - 1];
                for (int k = 0; k < width; k++)
                    sum += (exact[i][k] - centred * origin[k]) * (exact[j][k] - centred * origin[k]);
                expect(out[j * MOST_ROWS + i], sum, 1e-5 * width);
            }
    }
    int fresh = size < 11 ? size : 11;
    memset(out, 0, sizeof out);
    if (format == 0) distances(rows, size, fresh, width, out);
    for (int i = 0; i < fresh && format == 0; i++)
        for (int j = 0; j <= size - fresh + i; j++) {
            double sum = 0;
            for (int k = 0; k < width; k++) sum += pow(exact[j][k] - exact[size - fresh + i][k], 2);
            expect(out[j * 12 + i], sum, 1e-5 * width);
        }
    weighted_sum(rows, format, weights, size, width, written, format);
    for (int k = 0; k < width; k++) {
        double sum = 0, half_step = format == 0 ? 0 : format == 1 ? 0x1p-8 : 0x1p-11;
        for (int i = 0; i < size; i++) sum += weights[i] * exact[i][k];
        expect(value_at(written, format, k), sum, 1e-6 + half_step * fabs(sum));
    }
    expect(copy_finite(rows[0], format, width, written), 1, 0);
    for (int k = 0; k < width; k++) expect(written[k], exact[0][k], 0);
    memset((char *)stored[0] + width / 2 * (format ? 2 : 4), 0xff, format ? 2 : 4);
    expect(copy_finite(rows[0], format, width, written), 0, 0);
}

__attribute__((noinline)) static void check_all(void) {
    int sizes[] = {2, 5, 13, 25, 26, 36}, widths[] = {1, 15, 384, 803, 1201};
    for (int format = 0; format < 3; format++)
        for (int s = 0; s < 6; s++)
            for (int w = 0; w < 5; w++) check(format, sizes[s], widths[w]);
    double points[] = {3, 4, -3, -4}, weights[] = {0.5, 0.5}, offsets[2];
    expect(top_axis(points, 2, 2, weights, offsets), 25, 1e-9);
    printf("%d faults\n", faults);
}

int main(void) {
    if (is_supported()) check_all();
    else puts("unsupported");
}
