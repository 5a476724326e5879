// HTTP/2 without TLS, through libcurl, on an event loop.
#pragma once

#include <curl/curl.h>

#include <map>

#include "common/linux/event_loop.hpp"

namespace iops::sbi {

class Http {
public:
    struct Request {
        const char* method;
        std::string url;
        const char* type = nullptr;  ///< of the body
        std::string body{};
    };
    struct Response {
        long status = 0;  ///< 0: none came
        std::string failure;
        std::string location;
        std::string body;
        Nanos retry_after = 0;
    };
    using Done = std::function<void(const Response&)>;

    Http(EventLoop& loop, Nanos timeout);
    Http(const Http&) = delete;
    Http& operator=(const Http&) = delete;
    ~Http();

    /// It follows a 307 or a 308, up to three times.
    void send(const Request& request, Done done, unsigned redirections = 0);
    static std::string escape(const std::string& text);

private:
    struct Transfer {
        Handle<curl_slist, curl_slist_free_all> headers;
        Handle<CURL, curl_easy_cleanup> easy;
        Response response;
        Done done;
        Request request{};
        unsigned redirections = 0;
    };

    static int on_socket(CURL* easy, curl_socket_t socket, int what, void* self, void* of_socket);
    void act(curl_socket_t socket);
    void complete(CURL* easy, CURLcode result);

    EventLoop& loop_;
    Nanos timeout_;
    Fd timer_;
    Handle<CURLM, curl_multi_cleanup> multi_;
    std::map<CURL*, Transfer> transfers_;
};

}  // namespace iops::sbi
