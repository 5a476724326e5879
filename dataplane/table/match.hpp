// Comparing a key with all the slots of a bucket at once, for each instruction set.
//
// `slot` returns a slot that may hold the key. The caller confirms it, so a comparison that races with the writer,
// or finds nothing, does no harm.
//
// `has_normal`, which stands in for the normal map with whole IPv6 addresses, says whether the bucket holds the key as
// a user in the normal class. It reads the values before the keys. x86 keeps loads in order and never tears an aligned
// word, so its vector forms need only stop the compiler from reordering them. Arm may reorder them, so there the vector
// only proposes a slot, and atomic loads decide.
#pragma once

#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#include <bit>

#include "dataplane/table/layout.hpp"

namespace iops::table {

/// The value first, and then the key.
inline bool is_normal_at(const Bucket<Ip6>& bucket, unsigned slot, const Ip6& key) {
    return (bucket.values[slot].load(std::memory_order_acquire) & UserValue::normal_bit) != 0 &&
           bucket.key(slot) == key;
}

struct PortableMatch {
    template <class Address>
    static unsigned slot(const Bucket<Address>& bucket, Address key) {
        unsigned found = 0;
        for (unsigned slot = 1; slot < Bucket<Address>::slots; slot++) found = bucket.key(slot) == key ? slot : found;
        return found;
    }
    static bool has_normal(const Bucket<Ip6>& bucket, const Ip6& key) {
        return is_normal_at(bucket, slot(bucket, key), key);
    }
};

#if defined(__x86_64__)

/// The lowest slot in `matches`, or the last when there is none.
template <class Address>
unsigned first_match(int matches) {
    return static_cast<unsigned>(__builtin_ctz(static_cast<unsigned>(matches) | 1U << (Bucket<Address>::slots - 1)));
}

/// Gives both answers from `Compare::equal`, which has one bit for each slot whose key is the wanted one.
template <class Compare>
struct VectorMatch {
    template <class Address>
    static unsigned slot(const Bucket<Address>& bucket, const Address& key) {
        return first_match<Address>(Compare::equal(bucket, key));
    }
    static bool has_normal(const Bucket<Ip6>& bucket, const Ip6& key) {
        const int normal = _mm_movemask_ps(_mm_load_ps(reinterpret_cast<const float*>(&bucket.values)));
        std::atomic_signal_fence(std::memory_order_seq_cst);
        return (Compare::equal(bucket, key) & normal) != 0;
    }
};

struct Sse4Compare {
    static int equal(const Bucket<Ip4>& bucket, const Ip4& key) {
        const auto* keys = reinterpret_cast<const __m128i*>(&bucket);
        const __m128i wanted = _mm_set1_epi32(static_cast<int>(key.wire));
        const __m128i same = _mm_packs_epi32(_mm_cmpeq_epi32(keys[0], wanted), _mm_cmpeq_epi32(keys[1], wanted));
        return _mm_movemask_epi8(_mm_packs_epi16(same, _mm_setzero_si128()));
    }
    static int equal(const Bucket<Ip6>& bucket, const Ip6& key) {
        const __m128i highs = _mm_cmpeq_epi64(_mm_loadu_si128(reinterpret_cast<const __m128i*>(&bucket.highs)),
                                              _mm_set1_epi64x(static_cast<long long>(key.high)));
        const __m128i lows = _mm_cmpeq_epi64(_mm_loadu_si128(reinterpret_cast<const __m128i*>(&bucket.lows)),
                                             _mm_set1_epi64x(static_cast<long long>(key.low)));
        return _mm_movemask_pd(_mm_castsi128_pd(_mm_and_si128(highs, lows))) | (bucket.key(2) == key ? 4 : 0);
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

struct Avx2Compare {
    [[IOPS_AVX2]] static int equal(const Bucket<Ip4>& bucket, const Ip4& key) {
        const __m256i same = _mm256_cmpeq_epi32(four_words(&bucket), _mm256_set1_epi32(static_cast<int>(key.wire)));
        return _mm256_movemask_ps(_mm256_castsi256_ps(same));
    }
    /// The fourth bit means nothing. It is above the last slot, and the fourth value is never normal.
    [[IOPS_AVX2]] static int equal(const Bucket<Ip6>& bucket, const Ip6& key) {
        const __m256i highs =
            _mm256_cmpeq_epi64(four_words(&bucket.highs), _mm256_set1_epi64x(static_cast<long long>(key.high)));
        const __m256i lows =
            _mm256_cmpeq_epi64(four_words(&bucket.lows), _mm256_set1_epi64x(static_cast<long long>(key.low)));
        return _mm256_movemask_pd(_mm256_castsi256_pd(_mm256_and_si256(highs, lows)));
    }
    [[IOPS_AVX2]] static __m256i four_words(const void* at) {
        return _mm256_loadu_si256(static_cast<const __m256i*>(at));
    }
};

/// Compares straight into a mask register. It keeps to 256 bits, which slow no core's clock.
struct Avx512Compare : Avx2Compare {
    [[IOPS_AVX512]] static int equal(const Bucket<Ip4>& bucket, const Ip4& key) {
        return _mm256_cmpeq_epi32_mask(four_words(&bucket), _mm256_set1_epi32(static_cast<int>(key.wire)));
    }
    [[IOPS_AVX512]] static int equal(const Bucket<Ip6>& bucket, const Ip6& key) {
        const __mmask8 highs =
            _mm256_cmpeq_epi64_mask(four_words(&bucket.highs), _mm256_set1_epi64x(static_cast<long long>(key.high)));
        return _mm256_mask_cmpeq_epi64_mask(highs, four_words(&bucket.lows),
                                            _mm256_set1_epi64x(static_cast<long long>(key.low)));
    }
};

using Sse4Match = VectorMatch<Sse4Compare>;
using Avx2Match = VectorMatch<Avx2Compare>;
using Avx512Match = VectorMatch<Avx512Compare>;

#elif defined(__aarch64__)

/// NEON cannot gather one bit from each lane, so the lanes are narrowed until they fit one word. Both forms give the
/// lowest slot that matches, or the last when there is none.
struct NeonMatch {
    static unsigned slot(const Bucket<Ip4>& bucket, const Ip4& key) {
        const auto* keys = reinterpret_cast<const uint32_t*>(&bucket.keys);
        const uint32x4_t wanted = vdupq_n_u32(key.wire);
        const uint16x8_t same = vuzp1q_u16(vreinterpretq_u16_u32(vceqq_u32(vld1q_u32(keys), wanted)),
                                           vreinterpretq_u16_u32(vceqq_u32(vld1q_u32(keys + 4), wanted)));
        const uint64_t byte_for_each = vget_lane_u64(vreinterpret_u64_u8(vmovn_u16(same)), 0);
        return static_cast<unsigned>(__builtin_ctzll(byte_for_each | 1ULL << 63U)) / 8;
    }
    /// Two slots fill a vector. The third needs no comparison, being the last.
    static unsigned slot(const Bucket<Ip6>& bucket, const Ip6& key) {
        const auto equal = [](const auto& halves, uint64_t wanted) {
            return vceqq_u64(vld1q_u64(reinterpret_cast<const uint64_t*>(&halves)), vdupq_n_u64(wanted));
        };
        const uint32x2_t same = vmovn_u64(vandq_u64(equal(bucket.highs, key.high), equal(bucket.lows, key.low)));
        return static_cast<unsigned>(std::countr_zero(vget_lane_u64(vreinterpret_u64_u32(same), 0))) / 32;
    }
    static bool has_normal(const Bucket<Ip6>& bucket, const Ip6& key) {
        return is_normal_at(bucket, slot(bucket, key), key);
    }
};

#endif

}  // namespace iops::table
