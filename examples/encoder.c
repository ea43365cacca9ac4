/* A sensor's side of unsketch in C99: face-splitting measurements with the generator philox-v1,
 * as docs/generator.md defines them.
 *
 *     cc -std=c99 -O2 examples/encoder.c -o encoder -lm
 *     ./encoder SEED COUNT gaussian|rademacher N0 N1 [N2 ...] < values.txt > job.json
 *
 * It reads the tensor as numbers in C order, and writes the body for POST /v1/jobs.
 *
 * It holds one slice (the tensor at one index of its first mode), the measurements so far, and one
 * row's vectors. The operator is never stored: any entry of it can be computed from its position.
 */
#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MAX_MODES 8

typedef struct {
    uint64_t seed;
    int gaussian;
    int modes;
    size_t shape[MAX_MODES];
} Operator;

/* The high half of a 128-bit product, which C99 has no type for. */
static uint64_t multiply_high(uint64_t a, uint64_t b) {
    uint64_t a_low = a & 0xffffffffu, a_high = a >> 32, b_low = b & 0xffffffffu, b_high = b >> 32;
    uint64_t middle = a_high * b_low + (a_low * b_low >> 32);
    uint64_t carry = a_low * b_high + (middle & 0xffffffffu);
    return a_high * b_high + (middle >> 32) + (carry >> 32);
}

/* Philox4x64-10 (Salmon, Moraes, Dror and Shaw, 2011) on the counter (counter, 0, 0, 0). */
static void philox(uint64_t key0, uint64_t key1, uint64_t counter, uint64_t words[4]) {
    const uint64_t m0 = UINT64_C(0xD2E7470EE14C6C93), m1 = UINT64_C(0xCA5A826395121157);
    words[0] = counter;
    words[1] = words[2] = words[3] = 0;
    for (int turn = 0; turn < 10; turn++) {
        uint64_t first = words[0], third = words[2];
        words[0] = multiply_high(m1, third) ^ words[1] ^ key0;
        words[1] = m1 * third;
        words[2] = multiply_high(m0, first) ^ words[3] ^ key1;
        words[3] = m0 * first;
        key0 += UINT64_C(0x9E3779B97F4A7C15);
        key1 += UINT64_C(0xBB67AE8584CAA73B);
    }
}

static double uniform(uint64_t word) { return ldexp((double)(word >> 12) + 0.5, -52); }

/* Entries 4 * group to 4 * group + 3 of one row of a mode's matrix. */
static void four_entries(const Operator *op, int mode, uint64_t row, size_t group, double out[4]) {
    uint64_t words[4], groups = (op->shape[mode] + 3) / 4;
    philox(op->seed, (uint64_t)mode, row * groups + group + 1, words);
    for (int j = 0; j < 4; j += 2) {
        if (op->gaussian) {
            double radius = sqrt(-2 * log(uniform(words[j])));
            double angle = 6.283185307179586 * uniform(words[j + 1]);
            out[j] = radius * cos(angle);
            out[j + 1] = radius * sin(angle);
        } else {
            out[j] = words[j] >> 63 ? -1 : 1;
            out[j + 1] = words[j + 1] >> 63 ? -1 : 1;
        }
    }
}

/* Contract `size` values, which span the modes from `mode` on, with those modes' vectors. */
static double contract(const Operator *op, int mode, const double *values, size_t size,
                       double *const vectors[]) {
    size_t stride = size / op->shape[mode];
    double sum = 0;
    for (size_t j = 0; j < op->shape[mode]; j++) {
        const double *part = values + j * stride;
        sum += vectors[mode][j] *
               (mode + 1 == op->modes ? *part : contract(op, mode + 1, part, stride, vectors));
    }
    return sum;
}

/* Add the share of slice number `index` to every measurement. Slices may come in any order. */
static void add_slice(const Operator *op, size_t index, const double *slice, size_t size,
                      double *const vectors[], double *measurements, size_t count) {
    for (size_t row = 0; row < count; row++) {
        double first_mode[4];
        four_entries(op, 0, row, index / 4, first_mode);
        for (int mode = 1; mode < op->modes; mode++)
            for (size_t group = 0; 4 * group < op->shape[mode]; group++)
                four_entries(op, mode, row, group, vectors[mode] + 4 * group);
        measurements[row] += first_mode[index % 4] * contract(op, 1, slice, size, vectors);
    }
}

/* From here on, the command line and the JSON. Firmware would have its own. */

static void fail(const char *message) {
    fprintf(stderr, "encoder: %s\n", message);
    exit(2);
}

static uint64_t whole_number(const char *text, uint64_t least, uint64_t most, const char *rule) {
    char *end;
    errno = 0;
    uint64_t value = strtoull(text, &end, 10);
    if (errno || end == text || *end || value < least || value > most) fail(rule);
    return value;
}

static double *zeros(size_t count) {
    double *values = calloc(count, sizeof *values);
    if (!values) fail("out of memory; use smaller slices or fewer measurements");
    return values;
}

int main(int argc, char **argv) {
    if (argc < 6 || argc > 4 + MAX_MODES)
        fail("usage: encoder SEED COUNT gaussian|rademacher N0 N1 [N2 ... N7] < values.txt");
    Operator op = {0, strcmp(argv[3], "gaussian") == 0, argc - 4, {0}};
    if (!op.gaussian && strcmp(argv[3], "rademacher") != 0) fail("say gaussian or rademacher");
    op.seed = whole_number(argv[1], 0, (UINT64_C(1) << 53) - 1, "SEED must be from 0 to 2^53 - 1");
    size_t count = whole_number(argv[2], 1, INT32_MAX, "COUNT must be a whole number from 1");
    size_t size = 1;
    double *vectors[MAX_MODES] = {0};
    for (int mode = 0; mode < op.modes; mode++) {
        op.shape[mode] = whole_number(argv[4 + mode], 1, INT32_MAX / size, "a size is out of range");
        if (mode > 0) {
            size *= op.shape[mode];
            vectors[mode] = zeros(op.shape[mode] + 3);
        }
    }

    double *slice = zeros(size), *measurements = zeros(count);
    for (size_t index = 0; index < op.shape[0]; index++) {
        for (size_t j = 0; j < size; j++)
            if (scanf("%lf", slice + j) != 1 || !isfinite(slice[j]))
                fail("the input must be one finite number per entry, with white space between");
        add_slice(&op, index, slice, size, vectors, measurements, count);
    }
    char surplus;
    if (scanf(" %c", &surplus) == 1) fail("the input is longer than the shape; check the sizes");

    printf("{\"operator\": {\"seed\": %" PRIu64 ", \"distribution\": \"%s\", \"shape\": [", op.seed,
           argv[3]);
    for (int mode = 0; mode < op.modes; mode++) printf("%s%zu", mode ? ", " : "", op.shape[mode]);
    printf("]},\n \"measurements\": [");
    for (size_t row = 0; row < count; row++) printf("%s%.17g", row ? ", " : "", measurements[row]);
    printf("]}\n");

    for (int mode = 1; mode < op.modes; mode++) free(vectors[mode]);
    free(slice);
    free(measurements);
    return fflush(stdout) != 0;
}
