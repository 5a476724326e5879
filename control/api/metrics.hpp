// Prometheus metrics over HTTP.
#pragma once

#include <microhttpd.h>

#include "control/api/health.hpp"
#include "control/registry/dataplane_link.hpp"

namespace iops {

class Metrics {
public:
    /// Throws Error when it cannot listen.
    Metrics(const Endpoint& endpoint, const RegistryThread& registry_thread, DataplaneLink& dataplane,
            const Health& health, const Services& services);

private:
    static MHD_Result serve(void* self, MHD_Connection* connection, const char* url, const char* method,
                            const char* version, const char* upload, size_t* upload_size, void** state);
    [[nodiscard]] std::string page() const;

    const RegistryThread& registry_thread_;
    DataplaneLink& dataplane_;
    const Health& health_;
    const Services& services_;
    Handle<MHD_Daemon, MHD_stop_daemon> daemon_;
};

}  // namespace iops
