// Comparing a key with all the slots of a bucket at once, for each instruction set.
//
// Each `slot` returns a slot that may hold the key. The caller confirms it (layout.hpp), so a comparison that races
// with the writer, or finds nothing, does no harm.
#pragma once

#if defined(__x86_64__)
#include <immintrin.h>
#endif

#include "dataplane/table/layout.hpp"

namespace iops::table {

struct PortableMatch {
    template <class Address>
    static unsigned slot(const Bucket<Address>& bucket, Address key) {
        unsigned found = 0;
        for (unsigned slot = 1; slot < Bucket<Address>::slots; slot++) found = bucket.key(slot) == key ? slot : found;
        return found;
    }
};

#if defined(__x86_64__)

/// The lowest slot in `matches`, or the last when there is none.
template <class Address>
unsigned first_match(int matches) {
    return static_cast<unsigned>(__builtin_ctz(static_cast<unsigned>(matches) | 1U << (Bucket<Address>::slots - 1)));
}

struct Sse4Match {
    static unsigned slot(const Bucket<Ip4>& bucket, Ip4 key) {
        const auto* keys = reinterpret_cast<const __m128i*>(&bucket);
        const __m128i wanted = _mm_set1_epi32(static_cast<int>(key.wire));
        const __m128i equal = _mm_packs_epi32(_mm_cmpeq_epi32(keys[0], wanted), _mm_cmpeq_epi32(keys[1], wanted));
        return first_match<Ip4>(_mm_movemask_epi8(_mm_packs_epi16(equal, equal)));
    }
    /// Compares two slots; a key in neither can only be in the third.
    static unsigned slot(const Bucket<Ip6>& bucket, Ip6 key) {
        const __m128i highs = _mm_cmpeq_epi64(_mm_loadu_si128(reinterpret_cast<const __m128i*>(&bucket.highs)),
                                              _mm_set1_epi64x(static_cast<long long>(key.high)));
        const __m128i lows = _mm_cmpeq_epi64(_mm_loadu_si128(reinterpret_cast<const __m128i*>(&bucket.lows)),
                                             _mm_set1_epi64x(static_cast<long long>(key.low)));
        return first_match<Ip6>(_mm_movemask_pd(_mm_castsi128_pd(_mm_and_si128(highs, lows))));
    }
};

#define IOPS_AVX2 gnu::target("avx2,bmi,bmi2")
#define IOPS_AVX512 gnu::target("avx2,bmi,bmi2,avx512f,avx512vl")

inline bool cpu_has_avx2() {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2");
}
inline bool cpu_has_avx512() {
    return cpu_has_avx2() && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl");
}

struct Avx2Match {
    [[IOPS_AVX2]] static unsigned slot(const Bucket<Ip4>& bucket, Ip4 key) {
        const __m256i equal = _mm256_cmpeq_epi32(_mm256_load_si256(reinterpret_cast<const __m256i*>(&bucket)),
                                                 _mm256_set1_epi32(static_cast<int>(key.wire)));
        return first_match<Ip4>(_mm256_movemask_ps(_mm256_castsi256_ps(equal)));
    }
    static unsigned slot(const Bucket<Ip6>& bucket, Ip6 key) { return Sse4Match::slot(bucket, key); }
};

/// Compares straight into a mask register. It keeps to 256 bits, which slow no core's clock.
struct Avx512Match {
    [[IOPS_AVX512]] static unsigned slot(const Bucket<Ip4>& bucket, Ip4 key) {
        return first_match<Ip4>(_mm256_cmpeq_epi32_mask(_mm256_load_si256(reinterpret_cast<const __m256i*>(&bucket)),
                                                        _mm256_set1_epi32(static_cast<int>(key.wire))));
    }
    [[IOPS_AVX512]] static unsigned slot(const Bucket<Ip6>& bucket, Ip6 key) {
        const __mmask8 highs = _mm_cmpeq_epi64_mask(_mm_loadu_si128(reinterpret_cast<const __m128i*>(&bucket.highs)),
                                                    _mm_set1_epi64x(static_cast<long long>(key.high)));
        return first_match<Ip6>(
            _mm_mask_cmpeq_epi64_mask(highs, _mm_loadu_si128(reinterpret_cast<const __m128i*>(&bucket.lows)),
                                      _mm_set1_epi64x(static_cast<long long>(key.low))));
    }
};

#endif

}  // namespace iops::table
