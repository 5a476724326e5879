#include "control/sip/sofia_mends.hpp"

#include <dlfcn.h>
#include <openssl/ssl.h>
#include <sofia-sip/sofia_features.h>
#include <sofia-sip/su_time.h>
#include <sofia-sip/su_uniqueid.h>

#include <string_view>

#include "common/clock.hpp"

// Sofia calls this after each reading of its clock. The link fails with a Sofia that lacks it.
extern "C" void (*_su_time)(su_time_t*);

namespace {

bool is_in_sofia(const void* address) {
    Dl_info asked{};
    Dl_info sofia{};
    return dladdr(address, &asked) != 0 && dladdr(sofia_sip_name_version, &sofia) != 0 &&
           asked.dli_fbase == sofia.dli_fbase;
}

}  // namespace

/// Sofia 1.12 ends a TLS connection with SSL_shutdown. It forgets SSL_free, so every connection would keep its memory
/// for good. This stands in front of OpenSSL's function and adds the missing call. Sofia 1.13 frees its own, as does
/// every other caller in the process.
extern "C" int SSL_shutdown(SSL* s) {
    static const auto real = reinterpret_cast<int (*)(SSL*)>(dlsym(RTLD_NEXT, "SSL_shutdown"));
    const int result = real(s);
    if (std::string_view(sofia_sip_name_version).starts_with("sofia-sip-1.12.") &&
        is_in_sofia(__builtin_return_address(0))) {
        // Sofia goes on to release these two, to which it took no reference.
        SSL_CTX_up_ref(SSL_get_SSL_CTX(s));
        if (BIO* socket = SSL_get_rbio(s)) BIO_up_ref(socket);
        SSL_free(s);
    }
    return result;
}

namespace iops::sip {
namespace {

/// At exit Sofia 1.12 deletes its generator's thread key. If it never made one, it deletes key 0, which is TBB's.
[[maybe_unused]] const uint32_t first_random = su_random();

/// Sofia's timers run on the wall clock, which an isolated site may lack or step. Give it the monotonic one.
void use_monotonic_time(su_time_t* time) {
    constexpr Nanos start = 3'000'000'000 * second;  // some of its code takes a small time for none
    const Nanos now = start + monotonic_now();
    if (time != nullptr)
        *time = {static_cast<unsigned long>(now / second), static_cast<unsigned long>(now % second / microsecond)};
}

}  // namespace

void mend_sofia() {
    _su_time = use_monotonic_time;
}

}  // namespace iops::sip
