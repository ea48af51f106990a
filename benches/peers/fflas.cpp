// A product modulo a prime with FFLAS-FFPACK, in the faster of its two fields for primes of 30 bits.
// Usage: fflas N PRIME. Reads the files `a` and `b`, writes `product`, and prints the CPU seconds.

#include <fflas-ffpack/fflas-ffpack-config.h>
#include <fflas-ffpack/fflas/fflas.h>
#include <givaro/modular-balanced.h>
#include <givaro/modular.h>

#include <algorithm>
#include <ctime>
#include <fstream>
#include <iostream>
#include <vector>

using Matrix = std::vector<int64_t>;

template <class Field> Matrix load(const Field &field, const char *name, size_t n) {
    Matrix matrix(n * n);
    std::ifstream(name, std::ios::binary).read(reinterpret_cast<char *>(matrix.data()), 8 * n * n);
    for (auto &entry : matrix) field.init(entry, entry);
    return matrix;
}

template <class Field> double multiply(const Field &field, size_t n) {
    Matrix a = load(field, "a", n), b = load(field, "b", n), product(n * n);
    std::clock_t began = std::clock();
    FFLAS::fgemm(field, FFLAS::FflasNoTrans, FFLAS::FflasNoTrans, n, n, n, field.one, a.data(), n, b.data(), n,
                 field.zero, product.data(), n);
    double seconds = double(std::clock() - began) / CLOCKS_PER_SEC;
    std::ofstream("product", std::ios::binary).write(reinterpret_cast<char *>(product.data()), 8 * n * n);
    return seconds;
}

int main(int, char **arguments) {
    size_t n = std::stoul(arguments[1]);
    int64_t prime = std::stol(arguments[2]);
    std::cout << std::min({multiply(Givaro::Modular<int64_t>(prime), n),
                           multiply(Givaro::ModularBalanced<int64_t>(prime), n),
                           multiply(Givaro::ModularBalanced<int64_t>(prime), n)});
}
