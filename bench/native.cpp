//go:build native

// The loops of loops.go and locks.go and the payload of payload.go, in C++, so
// that a native peer pays for one cgo call a phase and none a message.

#include "native.h"

#include <boost/interprocess/ipc/message_queue.hpp>
#include <boost/version.hpp>
#include <cstring>
#include <malloc.h>
#include <pthread.h>
#include <stdexcept>
#include <string>
#include <system_error>
#include <time.h>
#include <vector>
#include <zmq.h>

struct endpoint {
	virtual ~endpoint() = default;
	virtual void play(const char *table, phase &ph, uint32_t *histogram) = 0;
};

namespace {

constexpr size_t header_size = 8, windows = 61, window_step = 64;
constexpr uint64_t last_bit = uint64_t{1} << 63;

int64_t now() {
	timespec ts;
	clock_gettime(CLOCK_MONOTONIC, &ts);
	return ts.tv_sec * int64_t{1000000000} + ts.tv_nsec;
}

uint32_t bucket(int64_t nanoseconds) {
	float f = nanoseconds;
	uint32_t bits;
	memcpy(&bits, &f, sizeof bits);
	return bits >> 16;
}

struct view {
	const char *data;
	size_t size;
};

struct pattern {
	const char *table;
	size_t size;

	const char *window(uint64_t number) const { return table + number % windows * window_step; }

	void write(char *msg, uint64_t number, bool last) const {
		uint64_t header = htole64(number | (last ? last_bit : 0));
		memcpy(msg, window(number), size);
		memcpy(msg, &header, header_size);
	}

	// Reports whether the message is the last.
	bool check(view msg, uint64_t number) const {
		if (msg.size == size) {
			uint64_t header;
			memcpy(&header, msg.data, header_size);
			header = le64toh(header);
			if ((header & ~last_bit) == number &&
			    memcmp(msg.data + header_size, window(number) + header_size, size - header_size) == 0)
				return header & last_bit;
		}
		throw std::runtime_error("damaged payload: message " + std::to_string(number));
	}
};

// A Conn lends a buffer with draft and sends it with send. It lends what it
// received until the next receive, and sends that back with echo.
template <class Conn> struct loops : endpoint {
	party p;
	Conn conn;

	template <class... Args> explicit loops(party p, Args... args) : p(p), conn(p, args...) {}

	void play(const char *table, phase &ph, uint32_t *histogram) override {
		pattern pat{table, p.size};
		bool last = false;
		if (p.passive) {
			for (; !last; ph.ops++) {
				last = pat.check(conn.receive(), ph.ops);
				if (p.round_trip) conn.echo();
			}
		} else if (p.round_trip) {
			for (int64_t start = now(); !last; ph.ops++) {
				pat.write(conn.draft(), ph.ops, start >= ph.until);
				conn.send();
				last = pat.check(conn.receive(), ph.ops);
				int64_t end = now();
				ph.timed += end - start;
				histogram[bucket(end - start)]++;
				start = end;
			}
		} else {
			for (; !last; ph.ops++) {
				last = (ph.ops & (p.stride - 1)) == 0 && now() >= ph.until;
				pat.write(conn.draft(), ph.ops, last);
				conn.send();
			}
		}
	}
};

// Payloads are written and checked in ZeroMQ's own buffers, which saves two copies.
class zeromq {
	size_t size;
	void *socket;
	zmq_msg_t msg;

	template <class Call> static void must(Call call) {
		while (call() < 0)
			if (errno != EINTR) throw std::runtime_error(zmq_strerror(errno));
	}

	void set(int option, int value) {
		must([&] { return zmq_setsockopt(socket, option, &value, sizeof value); });
	}

	// XPUB is PUB that can also tell when its subscribers have come.
	static int type(party p) {
		if (p.subscribers > 0) return p.passive ? ZMQ_SUB : ZMQ_XPUB;
		return p.round_trip ? ZMQ_PAIR : p.passive ? ZMQ_PULL : ZMQ_PUSH;
	}

public:
	explicit zeromq(party p) : size(p.size) {
		// Or malloc gives large messages' pages back, only to fault them in again.
		mallopt(M_MMAP_THRESHOLD, 32 << 20);
		mallopt(M_TRIM_THRESHOLD, 256 << 20);
		socket = zmq_socket(zmq_ctx_new(), type(p));
		set(ZMQ_SNDHWM, p.capacity);
		set(ZMQ_RCVHWM, p.capacity);
		set(ZMQ_SNDBUF, 1 << 20);
		set(ZMQ_RECONNECT_IVL, 1); // the other party may not have bound yet
		if (type(p) == ZMQ_SUB) must([&] { return zmq_setsockopt(socket, ZMQ_SUBSCRIBE, "", 0); });
		bool publishes = type(p) == ZMQ_XPUB;
		if (publishes) {
			set(ZMQ_XPUB_NODROP, 1);
			set(ZMQ_XPUB_VERBOSE, 1);
		}
		bool binds = p.subscribers > 0 ? publishes : p.passive;
		must([&] { return (binds ? zmq_bind : zmq_connect)(socket, "ipc://socket"); });
		zmq_msg_init(&msg);
		for (int i = 0; publishes && i < p.subscribers; i++) receive();
	}

	char *draft() {
		zmq_msg_close(&msg);
		must([&] { return zmq_msg_init_size(&msg, size); });
		return static_cast<char *>(zmq_msg_data(&msg));
	}

	void send() {
		must([&] { return zmq_msg_send(&msg, socket, 0); });
	}

	view receive() {
		must([&] { return zmq_msg_recv(&msg, socket, 0); });
		return {static_cast<char *>(zmq_msg_data(&msg)), zmq_msg_size(&msg)};
	}

	void echo() { send(); }
};

namespace ipc = boost::interprocess;

class boost_queues {
	ipc::message_queue in, out;
	std::vector<char> msg;

public:
	boost_queues(party p, const char *in_name, const char *out_name)
	    : in(ipc::open_or_create, in_name, p.capacity, p.size, ipc::permissions(0600)),
	      out(ipc::open_or_create, out_name, p.capacity, p.size, ipc::permissions(0600)), msg(p.size) {}

	char *draft() { return msg.data(); }

	void send() { out.send(msg.data(), msg.size(), 0); }

	view receive() {
		ipc::message_queue::size_type size;
		unsigned priority;
		in.receive(msg.data(), msg.size(), size, priority);
		return {msg.data(), size};
	}

	void echo() { send(); }
};

template <class Body> char *attempt(Body body) {
	try {
		body();
		return nullptr;
	} catch (const std::exception &e) {
		return strdup(e.what());
	}
}

void pthread_must(int code) {
	if (code != 0) throw std::system_error(code, std::generic_category(), "pthread mutex");
}

} // namespace

char *open_zeromq(party p, endpoint **e) {
	return attempt([&] { *e = new loops<zeromq>(p); });
}

char *open_boost(party p, const char *in, const char *out, endpoint **e) {
	return attempt([&] { *e = new loops<boost_queues>(p, in, out); });
}

char *play(endpoint *e, const char *table, phase *ph, uint32_t *histogram) {
	return attempt([&] { e->play(table, *ph, histogram); });
}

char *init_mutex(void *mutex) {
	return attempt([&] {
		pthread_mutexattr_t attr;
		pthread_must(pthread_mutexattr_init(&attr));
		pthread_must(pthread_mutexattr_setpshared(&attr, PTHREAD_PROCESS_SHARED));
		pthread_must(pthread_mutexattr_setrobust(&attr, PTHREAD_MUTEX_ROBUST));
		pthread_must(pthread_mutex_init(static_cast<pthread_mutex_t *>(mutex), &attr));
	});
}

char *lock_and_unlock(void *mutex, uint64_t *counter, uint64_t stride, phase *ph) {
	auto m = static_cast<pthread_mutex_t *>(mutex);
	return attempt([&] {
		for (; ph->ops == 0 || now() < ph->until; ph->ops += stride) {
			for (uint64_t i = 0; i < stride; i++) {
				pthread_must(pthread_mutex_lock(m));
				++*counter;
				pthread_must(pthread_mutex_unlock(m));
			}
		}
	});
}

const char *versions() {
	using std::to_string;
	int major, minor, patch;
	zmq_version(&major, &minor, &patch);
	static const std::string text = "ZeroMQ " + to_string(major) + "." + to_string(minor) + "." + to_string(patch) +
	                                ", Boost " + to_string(BOOST_VERSION / 100000) + "." +
	                                to_string(BOOST_VERSION / 100 % 1000);
	return text.c_str();
}
