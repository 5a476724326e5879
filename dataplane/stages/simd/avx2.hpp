// Parsing and turning round eight packets at once. Each vector holds one header field of all eight.
#pragma once

#include "dataplane/stages/classify.hpp"

namespace iops {

struct WideAvx2 {
    static constexpr size_t width = 8;

    static bool parse(rte_mbuf* const* packets, ParsedBurst& burst) {
        return is_v4(ip_of(packets[0])) ? parse(packets, burst.v4) : parse(packets, burst.v6);
    }

    /// IPv6 has too little to check for vectors to pay, but choosing the batch once for eight does.
    static bool parse(rte_mbuf* const* packets, Parsed<Ip6>& parsed) {
        Batch<Ip6>& batch = destination_of<Ip6>(ip_of(packets[0])).is_multicast() ? parsed.multicast : parsed.unicast;
        const unsigned at = batch.count;
        for (size_t i = 0; i < width; i++) {
            uint8_t* frame = frame_of(packets[i]);
            const uint8_t* ip = frame + ethernet_bytes;
            if (!is_plain<Ip6>(packets[i], frame) ||
                destination_of<Ip6>(ip).is_multicast() != (&batch == &parsed.multicast))
                return false;
            batch.set(at + i, packets[i], frame);
        }
        batch.count += width;
        return true;
    }

    /// Adds the packets if all are plain (as `is_plain` has it), and all unicast or all multicast.
    [[IOPS_AVX2]] static bool parse(rte_mbuf* const* packets, Parsed<Ip4>& parsed) {
        std::array<uint8_t*, width> frames;
        for (size_t i = 0; i < width; i++) frames[i] = frame_of(packets[i]);

        // The first four words of each packet's row are its buffer's two lengths, the EtherType and the IP header's
        // first word. The second four are the rest of the header.
        static_assert(offsetof(rte_mbuf, data_len) == offsetof(rte_mbuf, pkt_len) + 4);
        const auto front = [&](size_t i) {
            return _mm_castps_si128(_mm_loadl_pi(_mm_loadu_ps(reinterpret_cast<const float*>(frames[i] + 2)),
                                                 reinterpret_cast<const __m64*>(&packets[i]->pkt_len)));
        };
        const auto back = [&](size_t i) { return _mm_loadu_si128(reinterpret_cast<const __m128i*>(frames[i] + 18)); };
        const auto [packet_bytes, buffer_bytes, ethertype, first] = columns(front);
        const auto [second_word, third, sources, destinations] = columns(back);

        const Words ip_length = swap_bytes(first) & 0xffffU;
        const Words highs =
            (first >> 16U) + (second_word >> 16U) + (third >> 16U) + (sources >> 16U) + (destinations >> 16U);
        const Words sum = first + second_word + third + sources + destinations - (highs << 16U) + highs;
        const auto plain = ((ethertype >> 16U) == 0x0008) & ((first & 0xffU) == 0x45) &
                           (ip_length >= IpHeader<Ip4>::bytes) & (ip_length + ethernet_bytes == packet_bytes) &
                           ((buffer_bytes & 0xffffU) == packet_bytes) & ((sum & 0xffffU) + (sum >> 16U) == 0xffff);
        const int multicast = _mm256_movemask_ps(reinterpret_cast<__m256>((destinations & 0xf0U) == 0xe0));
        if (_mm256_movemask_ps(reinterpret_cast<__m256>(plain)) != 0xff || (multicast != 0 && multicast != 0xff))
            return false;

        Batch<Ip4>& batch = multicast != 0 ? parsed.multicast : parsed.unicast;
        const unsigned at = std::exchange(batch.count, batch.count + width);
        put(&batch.packets[at], get(packets));
        put(&batch.packets[at + width / 2], get(packets + width / 2));
        for (size_t i = 0; i < width; i++) batch.frames[at + i] = frames[i];
        put(&batch.sources[at], sources);
        put(&batch.destinations[at], destinations);
        put(&batch.first_words[at], first);
        put(&batch.third_words[at], third);
        return true;
    }

    /// Does what `iops::turn_round` does to each, if all are normal calls that may be sent on.
    [[IOPS_AVX2]] static bool turn_round(const Turnaround<Ip4>& way, const Batch<Ip4>& batch, size_t at) {
        const Words first = get(&batch.first_words[at]);
        const Words third = get(&batch.third_words[at]);
        const Words normal = normal_signs(way.normal_map, &batch.sources[at], lanes) &
                             normal_signs(way.normal_map, &batch.destinations[at], lanes);
        const auto may_go = ((third & 0xfeU) != 0) & ((swap_bytes(first) & 0xffffU) <= way.largest_packet);
        if (_mm256_movemask_ps(reinterpret_cast<__m256>(normal & reinterpret_cast<Words>(may_go))) != 0xff)
            return false;

        const Words marked = (first & (uint32_t{way.mark.keep} << 8U | 0xffU)) | uint32_t{way.mark.set} << 8U;
        Words sum = (~third >> 16U) + (0xfffeU + 0xffffU) + marked - (first & 0xffffU);
        sum += sum << 16U | sum >> 16U;
        const auto starts =
            reinterpret_cast<__m256>(marked << 16U | 0x0008U);  // the EtherType and the header's first two bytes
        const Words thirds = (~sum & 0xffff0000U) | ((third - 1) & 0xffffU);
        write_headers(way, &batch.frames[at], starts, thirds, lanes);
        return true;
    }

    [[IOPS_AVX2]] static bool turn_round(const Turnaround<Ip6>& way, const Batch<Ip6>& batch, size_t at) {
        if (!(way.has_normal_map ? are_normal(way.normal_map, batch, at) : are_normal(batch, at))) return false;
        for (size_t i = at; i < at + width; i++) {
            const uint64_t start = batch.first_words[i];
            const auto* header = reinterpret_cast<const uint8_t*>(&start);
            if (header[IpHeader<Ip6>::ttl_at] <= 1 || IpHeader<Ip6>::packet_bytes(header) > way.largest_packet)
                return false;
        }
        const __m128i start_of_frame =
            _mm_insert_epi16(_mm_loadu_si128(reinterpret_cast<const __m128i*>(&way)), static_cast<int16_t>(0xdd86), 6);
        const Mark mark = way.mark;
        for (size_t i = at; i < at + width; i++) {
            uint8_t* frame = batch.frames[i];
            const uint64_t start = turned_round(batch.first_words[i], mark);
            _mm_storeu_si128(reinterpret_cast<__m128i*>(frame), start_of_frame);
            store(frame + ethernet_bytes, start);
        }
        return true;
    }

private:
    static constexpr std::make_index_sequence<width> lanes{};
    using Words [[gnu::vector_size(32)]] = uint32_t;

    [[IOPS_AVX2]] static Words get(const void* from) {
        return reinterpret_cast<Words>(_mm256_loadu_si256(static_cast<const __m256i*>(from)));
    }
    [[IOPS_AVX2]] static void put(void* to, Words words) {
        _mm256_storeu_si256(static_cast<__m256i*>(to), reinterpret_cast<__m256i>(words));
    }
    [[IOPS_AVX2]] static Words swap_bytes(Words words) {
        const __m128i order = _mm_setr_epi8(3, 2, 1, 0, 7, 6, 5, 4, 11, 10, 9, 8, 15, 14, 13, 12);
        return reinterpret_cast<Words>(
            _mm256_shuffle_epi8(reinterpret_cast<__m256i>(words), _mm256_set_m128i(order, order)));
    }
    /// All the loads come before the first store. Where speculative store bypass is off, as on many virtual machines,
    /// a load waits for the address of every store before it.
    template <size_t... i>
    [[IOPS_AVX2]] static void write_headers(const Turnaround<Ip4>& way, uint8_t* const* from, __m256 starts,
                                            Words thirds, std::index_sequence<i...> /*lanes*/) {
        const __m128 macs = _mm_loadu_ps(reinterpret_cast<const float*>(&way));
        const std::array frames{from[i]...};
        (_mm_storeu_ps(reinterpret_cast<float*>(frames[i]),
                       _mm_insert_ps(macs, _mm256_extractf128_ps(starts, i / 4), (i % 4) << 6U | 0x30U)),
         ...);
        (store(frames[i] + ethernet_bytes + IpHeader<Ip4>::ttl_at, uint32_t{thirds[i]}), ...);
    }
    /// Each address's bit of the normal map, in the sign of its word. Plain loads are faster than a gather here.
    template <size_t... i>
    [[IOPS_AVX2]] static Words normal_signs(const table::NormalMap<Ip4>& map, const Ip4* addresses,
                                            std::index_sequence<i...> /*lanes*/) {
        const Words hosts = swap_bytes(get(addresses)) & 0xffffU;
        std::array<uint32_t, width> places;
        put(places.data(), hosts / 32);
        asm("" : "+m"(places));  // reading them back is cheaper than extracting lanes
        return Words{map.word_at(addresses[i], places[i]).load(std::memory_order_relaxed)...} << (~hosts & 31U);
    }
    [[IOPS_AVX2]] static bool are_normal(const table::NormalMap<Ip6> map, const Batch<Ip6>& batch, size_t at) {
        for (size_t i = at; i < at + width; i++) {
            if (!map.has(batch.sources[i]) || !map.has(batch.destinations[i])) return false;
        }
        return true;
    }
    [[IOPS_AVX2]] static bool are_normal(const Batch<Ip6>& batch, size_t at) {
        const table::Index<Ip6> users = batch.source_index;
        for (size_t i = at; i < at + width; i++) {
            if (!is_normal<table::Avx2Match>(users, batch.source_homes[i], batch.sources[i]) ||
                !is_normal<table::Avx2Match>(users, batch.destination_homes[i], batch.destinations[i]))
                return false;
        }
        return true;
    }

    struct Columns {
        Words a, b, c, d;
    };

    /// Turns eight rows of four words into four columns of eight.
    template <class Row>
    [[IOPS_AVX2]] static Columns columns(Row row) {
        const __m256i rows_0_4 = _mm256_set_m128i(row(4), row(0));
        const __m256i rows_1_5 = _mm256_set_m128i(row(5), row(1));
        const __m256i rows_2_6 = _mm256_set_m128i(row(6), row(2));
        const __m256i rows_3_7 = _mm256_set_m128i(row(7), row(3));
        const __m256i ab_even = _mm256_unpacklo_epi32(rows_0_4, rows_1_5);
        const __m256i ab_odd = _mm256_unpacklo_epi32(rows_2_6, rows_3_7);
        const __m256i cd_even = _mm256_unpackhi_epi32(rows_0_4, rows_1_5);
        const __m256i cd_odd = _mm256_unpackhi_epi32(rows_2_6, rows_3_7);
        return {reinterpret_cast<Words>(_mm256_unpacklo_epi64(ab_even, ab_odd)),
                reinterpret_cast<Words>(_mm256_unpackhi_epi64(ab_even, ab_odd)),
                reinterpret_cast<Words>(_mm256_unpacklo_epi64(cd_even, cd_odd)),
                reinterpret_cast<Words>(_mm256_unpackhi_epi64(cd_even, cd_odd))};
    }
};

}  // namespace iops
