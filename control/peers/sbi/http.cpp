#include "control/peers/sbi/http.hpp"

#include <sys/epoll.h>
#include <sys/timerfd.h>

#include <algorithm>

#include "common/error.hpp"

namespace iops::sbi {
namespace {

constexpr size_t longest_response = 65536;
constexpr unsigned most_redirections = 3;
constexpr curl_off_t longest_retry_seconds = 300;

int on_timer(CURLM* /*multi*/, long milliseconds, void* timer) {
    const Nanos wait = milliseconds < 0 ? 0 : milliseconds * millisecond + 1;  // 0 stops a timer
    const itimerspec once{{}, {wait / second, wait % second}};
    return timerfd_settime(static_cast<Fd*>(timer)->get(), 0, &once, nullptr);
}

size_t on_body(char* bytes, size_t /*one*/, size_t size, void* text) {
    std::string& body = *static_cast<std::string*>(text);
    if (body.size() + size > longest_response) return 0;
    body.append(bytes, size);
    return size;
}

}  // namespace

Http::Http(EventLoop& loop, Nanos timeout)
    : loop_(loop),
      timeout_(timeout),
      timer_(timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC)),
      multi_(curl_multi_init()) {
    if (!multi_ || !timer_ || (curl_version_info(CURLVERSION_NOW)->features & CURL_VERSION_HTTP2) == 0)
        throw Error(Fault::unavailable, "cannot start libcurl with HTTP/2, which [mbsmf] and [n5] need");
    curl_multi_setopt(multi_.get(), CURLMOPT_SOCKETFUNCTION, on_socket);
    curl_multi_setopt(multi_.get(), CURLMOPT_SOCKETDATA, this);
    curl_multi_setopt(multi_.get(), CURLMOPT_TIMERFUNCTION, on_timer);
    curl_multi_setopt(multi_.get(), CURLMOPT_TIMERDATA, &timer_);
    loop.watch(timer_.get(), [this] {
        if (uint64_t count = 0; read(timer_.get(), &count, sizeof count) > 0) act(CURL_SOCKET_TIMEOUT);
    });
}

Http::~Http() {
    for (const auto& [easy, transfer] : transfers_) curl_multi_remove_handle(multi_.get(), easy);
}

std::string Http::escape(const std::string& text) {
    const Handle<char, curl_free> escaped(curl_easy_escape(nullptr, text.data(), static_cast<int>(text.size())));
    return escaped.get();
}

void Http::send(const Request& request, Done done, unsigned redirections) {
    CURL* easy = curl_easy_init();
    if (easy == nullptr) throw std::bad_alloc();
    Transfer& transfer = transfers_[easy];
    transfer.easy.reset(easy);
    transfer.done = std::move(done);
    transfer.request = request;
    transfer.redirections = redirections;
    transfer.headers.reset(curl_slist_append(nullptr, "Accept: application/json, application/problem+json"));
    if (request.type != nullptr) {
        curl_slist_append(transfer.headers.get(), fmt::format("Content-Type: {}", request.type).c_str());
        curl_easy_setopt(easy, CURLOPT_COPYPOSTFIELDS, request.body.c_str());
    }
    curl_easy_setopt(easy, CURLOPT_URL, request.url.c_str());
    curl_easy_setopt(easy, CURLOPT_PROTOCOLS_STR, "http");
    curl_easy_setopt(easy, CURLOPT_CUSTOMREQUEST, request.method);
    curl_easy_setopt(easy, CURLOPT_HTTPHEADER, transfer.headers.get());
    curl_easy_setopt(easy, CURLOPT_USERAGENT, "AF-iops-forwarder");
    curl_easy_setopt(easy, CURLOPT_HTTP_VERSION, long{CURL_HTTP_VERSION_2_PRIOR_KNOWLEDGE});
    // libcurl 7.88 fails the second request on such a connection, so each has its own.
    curl_easy_setopt(easy, CURLOPT_FRESH_CONNECT, 1L);
    curl_easy_setopt(easy, CURLOPT_FORBID_REUSE, 1L);
    curl_easy_setopt(easy, CURLOPT_PROXY, "");  // whatever the environment says
    curl_easy_setopt(easy, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(easy, CURLOPT_TIMEOUT_MS, static_cast<long>(timeout_ / millisecond));
    curl_easy_setopt(easy, CURLOPT_WRITEFUNCTION, on_body);
    curl_easy_setopt(easy, CURLOPT_WRITEDATA, &transfer.response.body);
    curl_multi_add_handle(multi_.get(), easy);
}

int Http::on_socket(CURL* /*easy*/, curl_socket_t socket, int what, void* self, void* /*of_socket*/) {
    Http& http = *static_cast<Http*>(self);
    http.loop_.forget(socket);
    if (what == CURL_POLL_REMOVE) return 0;
    const uint32_t wanted = ((what & CURL_POLL_IN) != 0 ? EPOLLIN : 0U) | ((what & CURL_POLL_OUT) != 0 ? EPOLLOUT : 0U);
    http.loop_.watch(socket, wanted, [&http, socket](uint32_t) { http.act(socket); });
    return 0;
}

void Http::act(curl_socket_t socket) {
    int count = 0;
    curl_multi_socket_action(multi_.get(), socket, 0, &count);  // with no events, it finds them out
    while (const CURLMsg* message = curl_multi_info_read(multi_.get(), &count))
        complete(message->easy_handle, message->data.result);
}

void Http::complete(CURL* easy, CURLcode result) {
    auto finished = transfers_.extract(easy);
    Transfer& transfer = finished.mapped();
    Response& response = transfer.response;
    const char* elsewhere = nullptr;
    if (result == CURLE_OK) {
        curl_off_t seconds = 0;
        curl_easy_getinfo(easy, CURLINFO_RETRY_AFTER, &seconds);
        response.retry_after = std::clamp<curl_off_t>(seconds, 0, longest_retry_seconds) * second;
        curl_easy_getinfo(easy, CURLINFO_REDIRECT_URL, &elsewhere);
        curl_easy_getinfo(easy, CURLINFO_RESPONSE_CODE, &response.status);
        if (curl_header* header = nullptr;
            curl_easy_header(easy, "Location", 0, CURLH_HEADER, -1, &header) == CURLHE_OK)
            response.location = header->value;
    }
    response.failure = result == CURLE_WRITE_ERROR ? fmt::format("its answer is over {} bytes", longest_response)
                                                   : curl_easy_strerror(result);
    curl_multi_remove_handle(multi_.get(), easy);
    if ((response.status == 307 || response.status == 308) && elsewhere != nullptr &&
        transfer.redirections < most_redirections) {
        transfer.request.url = elsewhere;
        return send(transfer.request, std::move(transfer.done), transfer.redirections + 1);
    }
    transfer.done(response);
}

}  // namespace iops::sbi
