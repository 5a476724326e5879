#include "control/peers/sbi/connection.hpp"

#include <fmt/format.h>

#include "common/bytes.hpp"
#include "common/json.hpp"
#include "common/text.hpp"

namespace iops::sbi {
namespace {

/// nghttp2 copies both.
nghttp2_nv header(std::string_view name, std::string_view value) {
    const auto bytes = [](std::string_view text) { return reinterpret_cast<uint8_t*>(const_cast<char*>(text.data())); };
    return {bytes(name), bytes(value), name.size(), value.size(), NGHTTP2_NV_FLAG_NONE};
}

}  // namespace

/// What the library calls.
struct Hooks {
    static Connection& of(void* self) { return *static_cast<Connection*>(self); }

    static int on_header(nghttp2_session*, const nghttp2_frame* frame, const uint8_t* name, size_t name_size,
                         const uint8_t* value, size_t value_size, uint8_t, void* self) {
        constexpr size_t longest = 1024;
        Connection::Request& request = of(self).streams_[frame->hd.stream_id].request;
        const std::string key = text_in({name, name_size}), text = text_in({value, std::min(value_size, longest)});
        if (key == ":method") request.method = text;
        if (key == ":path") request.path = text;
        if (key == "content-type") request.type = lower(trim(text.substr(0, text.find(';'))));
        return 0;
    }

    static int on_data(nghttp2_session*, uint8_t, int32_t id, const uint8_t* data, size_t size, void* self) {
        Connection::Stream& stream = of(self).streams_[id];
        if (stream.is_answered) return 0;
        stream.request.body += text_in({data, size});
        if (stream.request.body.size() > Connection::longest_body)
            of(self).answer(id, stream, {413, fmt::format("a body has at most {} bytes", Connection::longest_body)});
        return 0;
    }

    static int on_frame(nghttp2_session*, const nghttp2_frame* frame, void* self) {
        const auto stream = of(self).streams_.find(frame->hd.stream_id);
        if ((frame->hd.type == NGHTTP2_HEADERS || frame->hd.type == NGHTTP2_DATA) &&
            (frame->hd.flags & NGHTTP2_FLAG_END_STREAM) != 0 && stream != of(self).streams_.end() &&
            !stream->second.is_answered)
            of(self).answer(stream->first, stream->second, of(self).handler_(stream->second.request));
        return 0;
    }

    static int on_close(nghttp2_session*, int32_t id, uint32_t, void* self) { return of(self).streams_.erase(id), 0; }

    static ssize_t give_body(nghttp2_session*, int32_t id, uint8_t* into, size_t room, uint32_t* flags,
                             nghttp2_data_source*, void* self) {
        std::string& unsent = of(self).streams_[id].unsent;
        const size_t size = unsent.copy(reinterpret_cast<char*>(into), room);
        if (unsent.erase(0, size).empty()) *flags |= NGHTTP2_DATA_FLAG_EOF;
        return static_cast<ssize_t>(size);
    }
};

Connection::Connection(Handler handler) : handler_(std::move(handler)) {
    nghttp2_session_callbacks* hooks = nullptr;
    if (nghttp2_session_callbacks_new(&hooks) != 0) throw std::bad_alloc();
    const Handle<nghttp2_session_callbacks, nghttp2_session_callbacks_del> owned(hooks);
    nghttp2_session_callbacks_set_on_header_callback(hooks, Hooks::on_header);
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(hooks, Hooks::on_data);
    nghttp2_session_callbacks_set_on_frame_recv_callback(hooks, Hooks::on_frame);
    nghttp2_session_callbacks_set_on_stream_close_callback(hooks, Hooks::on_close);
    nghttp2_session* session = nullptr;
    if (nghttp2_session_server_new(&session, hooks, this) != 0) throw std::bad_alloc();
    session_.reset(session);
    const nghttp2_settings_entry limit{NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS, most_streams};
    nghttp2_submit_settings(session, NGHTTP2_FLAG_NONE, &limit, 1);
}

std::string Connection::receive(std::string_view bytes) {
    is_broken_ = is_broken_ || nghttp2_session_mem_recv(session_.get(), reinterpret_cast<const uint8_t*>(bytes.data()),
                                                        bytes.size()) < 0;
    std::string output;
    const uint8_t* piece = nullptr;
    for (ssize_t size = 0; !is_broken_ && (size = nghttp2_session_mem_send(session_.get(), &piece)) != 0;) {
        is_broken_ = size < 0;
        if (size > 0) output += text_in({piece, static_cast<size_t>(size)});
    }
    return output;
}

bool Connection::is_over() const {
    return is_broken_ ||
           (nghttp2_session_want_read(session_.get()) == 0 && nghttp2_session_want_write(session_.get()) == 0);
}

void Connection::answer(int32_t id, Stream& stream, const Response& response) {
    stream.is_answered = true;
    stream.request = {};
    const std::string status = std::to_string(response.status);
    std::vector<nghttp2_nv> headers{header(":status", status)};
    if (response.status == 405) headers.push_back(header("allow", "POST"));
    if (response.status == 429) headers.push_back(header("retry-after", "1"));
    if (!response.problem.empty()) {
        headers.push_back(header("content-type", "application/problem+json"));
        stream.unsent = to_line({{"status", response.status}, {"detail", printable(response.problem)}});
    }
    const nghttp2_data_provider body{{}, Hooks::give_body};
    nghttp2_submit_response(session_.get(), id, headers.data(), headers.size(),
                            stream.unsent.empty() ? nullptr : &body);
}

}  // namespace iops::sbi
