#include "dataplane/stages/simd/loops.hpp"

#include "common/error.hpp"
#include "dataplane/stages/classify.hpp"
#if defined(__x86_64__)
#include "dataplane/stages/simd/avx2.hpp"
#endif

namespace iops {
namespace {

// Each wrapper inlines a whole stage into one function for its instruction set. Compiling whole files with -mavx2
// instead would let the linker pick an AVX2 copy of some inline function for code that must run on any CPU.
struct Baseline {
    template <auto stage, class... Args>
    [[gnu::flatten]] static void run(Args... args) {
        stage(args...);
    }
};

#if defined(__x86_64__)
struct Avx2 {
    template <auto stage, class... Args>
    [[IOPS_AVX2, gnu::flatten]] static void run(Args... args) {
        stage(args...);
    }
};

struct Avx512 {
    template <auto stage, class... Args>
    [[IOPS_AVX512, gnu::flatten]] static void run(Args... args) {
        stage(args...);
    }
};
#endif

template <class Target, class Match, class Wide = NotWide>
SimdLoops compile(std::string_view name) {
    return {name,
            Target::template run<parse<Wide>>,
            Target::template run<classify<Match, Wide>>,
            Target::template run<stamp_copies<Ip4>>,
            Target::template run<stamp_copies<Ip6>>,
            Target::template run<wrap_packets>};
}

std::vector<SimdLoops> detect() {
    std::vector<SimdLoops> usable{compile<Baseline, table::PortableMatch>("portable")};
#if defined(__x86_64__)
    usable.push_back(compile<Baseline, table::Sse4Match>("sse4"));
    if (table::cpu_has_avx2()) usable.push_back(compile<Avx2, table::Avx2Match, WideAvx2>("avx2"));
    if (table::cpu_has_avx512()) usable.push_back(compile<Avx512, table::Avx512Match, WideAvx2>("avx512"));
#elif defined(__aarch64__)
    usable.push_back(compile<Baseline, table::NeonMatch>("neon"));
#endif
    return usable;
}

}  // namespace

const std::vector<SimdLoops>& usable_simd_loops() {
    static const std::vector<SimdLoops> usable = detect();
    return usable;
}

const SimdLoops& choose_simd_loops(std::string_view name) {
    if (name == "auto") return usable_simd_loops().back();
    for (const SimdLoops& simd : usable_simd_loops()) {
        if (simd.name == name) return simd;
    }
    throw Error("this CPU cannot run dataplane.simd = \"{}\"; leave the key out", name);
}

}  // namespace iops
