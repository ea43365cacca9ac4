/* A sensor's side of unsketch in C99: face-splitting or hadamard measurements with the generator
 * philox-v1, as docs/generator.md defines them.
 *
 *     cc -std=c99 -O2 examples/encoder.c -o encoder -lm
 *     ./encoder SEED COUNT gaussian|rademacher|hadamard N0 N1 [N2 ...] < values.txt > job.json
 *
 * It reads the tensor as numbers in C order, and writes the body for POST /v1/jobs. The first two
 * choices give face-splitting rows with such entries.
 *
 * It holds one slice (the tensor at one index of its first mode), the measurements so far, and one
 * vector per mode. The operator is never stored: any entry of it follows from its position.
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

/* The kind hadamard. */

static uint64_t word(const Operator *op, uint64_t key, uint64_t position) {
    uint64_t words[4];
    philox(op->seed, key, position / 4 + 1, words);
    return words[position % 4];
}

/* Where in the transformed tensor a row lies: a Feistel network, repeated until it is in range. */
static uint64_t place(const uint64_t keys[6], uint64_t entries, uint64_t row) {
    const uint64_t golden = UINT64_C(0x9E3779B97F4A7C15);
    int half = 1;
    while ((entries - 1) >> 2 * half) half++;
    do {
        uint64_t left = row >> half, right = row & ((UINT64_C(1) << half) - 1);
        for (int turn = 0; turn < 6; turn++) {
            uint64_t mixed = (right + keys[turn]) * golden;
            uint64_t next = left ^ ((mixed ^ mixed >> 32) * golden >> (64 - half));
            left = right;
            right = next;
        }
        row = left << half | right;
    } while (row >= entries);
    return row;
}

static size_t power_of_two_in(size_t size) { return size & (~size + 1); }

static double hartley(size_t size, size_t a, size_t j) {
    double angle = 6.283185307179586 * (double)((uint64_t)a * j % size) / (double)size;
    return cos(angle) + sin(angle);
}

static double transform_entry(size_t size, size_t a, size_t j) {
    size_t power = power_of_two_in(size);
    double entry = hartley(size / power, a / power, j / power);
    for (size_t shared = a & j & (power - 1); shared; shared &= shared - 1) entry = -entry;
    return entry;
}

/* Transform `size` values that lie `stride` apart. A power of two takes additions alone. */
static void transform_fibre(double *fibre, size_t size, size_t stride, double *scratch) {
    size_t power = power_of_two_in(size), odd = size / power;
    for (size_t j = 0; j < size; j++) scratch[j] = fibre[j * stride];
    for (size_t bit = 1; bit < power; bit *= 2)
        for (size_t j = 0; j < size; j++)
            if (!(j & bit)) {
                double other = scratch[j + bit];
                scratch[j + bit] = scratch[j] - other;
                scratch[j] += other;
            }
    for (size_t a = 0; a < size; a++) fibre[a * stride] = scratch[a % power];
    for (size_t a = 0; a < odd; a++)
        for (size_t j = 1; j < odd; j++) {
            double weight = hartley(odd, a, j);
            for (size_t low = 0; low < power; low++)
                fibre[(a * power + low) * stride] += weight * scratch[j * power + low];
        }
}

/* As add_slice, for hadamard rows. The slice is overwritten by its transform. */
static void add_hadamard_slice(const Operator *op, size_t index, double *slice, size_t size,
                               double *const vectors[], double *measurements, size_t count) {
    uint64_t keys[6], signs = 0;
    for (size_t j = 0; j < size; j++) {
        uint64_t flat = (uint64_t)index * size + j;
        if (j == 0 || flat % 64 == 0) signs = word(op, 0, flat / 64);
        if (signs >> flat % 64 & 1) slice[j] = -slice[j];
    }
    size_t stride = size;
    for (int mode = 1; mode < op->modes; mode++) {
        size_t span = stride;
        stride /= op->shape[mode];
        for (size_t start = 0; start < size; start += span)
            for (size_t j = 0; j < stride; j++)
                transform_fibre(slice + start + j, op->shape[mode], stride, vectors[mode]);
    }
    for (int turn = 0; turn < 6; turn++) keys[turn] = word(op, 1, (uint64_t)turn);
    for (size_t row = 0; row < count; row++) {
        uint64_t flat = place(keys, (uint64_t)op->shape[0] * size, row);
        measurements[row] += transform_entry(op->shape[0], flat / size, index) * slice[flat % size];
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
        fail("usage: encoder SEED COUNT gaussian|rademacher|hadamard N0 N1 [... N7] < values.txt");
    Operator op = {0, strcmp(argv[3], "gaussian") == 0, argc - 4, {0}};
    int hadamard = strcmp(argv[3], "hadamard") == 0;
    if (!op.gaussian && !hadamard && strcmp(argv[3], "rademacher") != 0)
        fail("say gaussian, rademacher or hadamard");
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
    if (hadamard && count > (uint64_t)op.shape[0] * size)
        fail("there are only as many hadamard rows as entries; lower COUNT");

    double *slice = zeros(size), *measurements = zeros(count);
    for (size_t index = 0; index < op.shape[0]; index++) {
        for (size_t j = 0; j < size; j++)
            if (scanf("%lf", slice + j) != 1 || !isfinite(slice[j]))
                fail("the input must be one finite number per entry, with white space between");
        if (hadamard)
            add_hadamard_slice(&op, index, slice, size, vectors, measurements, count);
        else
            add_slice(&op, index, slice, size, vectors, measurements, count);
    }
    char surplus;
    if (scanf(" %c", &surplus) == 1) fail("the input is longer than the shape; check the sizes");

    printf("{\"operator\": {\"seed\": %" PRIu64 ", \"%s\": \"%s\", \"shape\": [", op.seed,
           hadamard ? "kind" : "distribution", argv[3]);
    for (int mode = 0; mode < op.modes; mode++) printf("%s%zu", mode ? ", " : "", op.shape[mode]);
    printf("]},\n \"measurements\": [");
    for (size_t row = 0; row < count; row++) printf("%s%.17g", row ? ", " : "", measurements[row]);
    printf("]}\n");

    for (int mode = 1; mode < op.modes; mode++) free(vectors[mode]);
    free(slice);
    free(measurements);
    return fflush(stdout) != 0;
}
