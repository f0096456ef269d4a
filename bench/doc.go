// Bench measures Pipepost beside other ways for processes to talk and to lock,
// and prints Markdown tables.
//
//	go run -tags native .    # needs g++, libzmq3-dev and libboost-dev
//	go run .                 # without ZeroMQ, Boost and the pthread mutex
//	go run . -group structs,crowds
//	go run . -run 'stream, 64 B' -only 'pipepost|fifo' -rounds 3
//	go run . -run 'trip, 64' -only default -time 2s -rounds 1 -cpuprofile /tmp/p
//	go run . -beside HEAD~1
//
// The groups are structs, quiet, services, topics, durable, busy, crowds, memory and other.
// The flag -h lists the other flags, and a -run that matches nothing lists the
// rows and their contenders. A missed target does not change the exit status;
// a damaged payload, a dead process or a hang does.
//
// # Turns
//
// In each round of a row every contender has one turn, and another goes first.
// A turn starts fresh processes in a private directory under $TMPDIR, warms them
// up for a fifth of -time (a stream until twice its capacity has passed, too),
// lets the queue drain, and then measures for -time. The process that directs
// them sleeps meanwhile. Nothing is pinned unless the row says so, and Go's
// runtime has its default settings. A turn gives one figure:
//
//   - Stream: the time from the first send to the check of the last message,
//     divided by the messages.
//   - Round trip or call: the mean, with one in flight. Each includes one look
//     at the clock. The percentiles are of all trips in all turns, to within 1%.
//   - Lock: the time from the first process's start to the last one's end,
//     divided by the locks that all took.
//
// A table gives the median of the turns, and as their spread the best and the
// worst. A ratio is the fastest named peer's median divided by ours, or its
// p99 where the target says so.
//
// # Payloads
//
// A sender writes every byte of every message: a header with the sender and the
// number, and a copy from a random table at an offset that moves with the
// number. The receiver compares every byte with its own table, and checks each
// sender's order. In a round trip both sides check. Under a lock the holder adds
// 1 to a shared counter, not atomically, and the sum must come out right.
//
// A struct is such a payload, cut into fields without allocating, and is
// received into a zero value. The small struct of a call is two integers and a
// string, 32 bytes in all. The one of six fields has four numbers, and strings
// of 8 and 12 bytes. The others have a number, and either 1,024 float32 or the
// 6 MB of a picture. The sockets carry that picture as raw bytes, into a buffer
// that they reuse.
//
// # Contenders
//
// Pipepost uses named mailboxes of []byte, Send, ReceiveInto and a context that
// never ends. "Default" has no options, so small messages take the pipe lane.
// "Batches" is the same with SendBatch of 64. The capacity is 1,024, 16 from 64
// KiB up, and 4 at 6 MB. Call has Serve with one worker behind it.
//
// FIFOs and Unix stream sockets ask for buffers of 1 MiB; for large messages
// the socket also runs with the stock buffer. They carry no framing, make one
// write a message, and read small messages through a buffer of 64 KiB. "Polled"
// waits in Go's poller and "blocking" in the system call. The buffered FIFO makes
// one write for 64 messages. A POSIX queue is as deep as the system allows, up
// to the capacity. The System V semaphore uses SEM_UNDO. These peers run the
// same Go loops as Pipepost. So do gob, over such a FIFO, and the socket from
// package net, which has the stock buffer.
//
// The bare ring is a limit rather than a peer. It is a ring of slots in shared
// memory, with one compare-and-swap on each side, that spins and never sleeps.
// To be within 3 times its time is a ratio of 0.333.
//
// ZeroMQ, Boost's message_queue and the robust pthread mutex run a copy of those
// loops in C++, entered once a phase, so they pay nothing for cgo, though a Go
// program that called them would. ZeroMQ uses PUSH and PULL, or PAIR for round
// trips, over ipc://, with the capacity as both high-water marks. Its payloads
// are written and checked in its own buffers, and malloc keeps freed pages.
//
// "On one CPU" confines both processes from their start. "After 5 ms idle" sleeps
// before each trip, and does not time the sleep.
//
// # Topics and sending by reference
//
// A round trip in place writes and checks only the first 64 bytes of a message.
// A frame in place is written and checked whole, where it lies. A topic has
// capacity 1,024, and the time is for one message to reach every subscriber.
// ZeroMQ's publisher is an XPUB socket with ZMQ_XPUB_NODROP, which loses none.
// The stopped lossy subscribers are processes, a hundredth of -waiters, that get
// SIGSTOP while they wait for a message.
//
// # Services and pools
//
// A service has the default Limit, and a pool has two workers. To be within 1.3
// times another's time is a ratio of 0.769. The peer is grpc-go with its default
// settings, and a codec that only copies the payload. Each phase of a stream opens
// a new one, which carries the struct of six fields.
//
//   - Map takes a hundredth and a tenth of -backlog, each in a fresh process. Its
//     memory is that process's largest resident size.
//   - A tenth of -waiters streams each carry 3,000 items, and then stay open. Their
//     CPU is that of the server and the client together. Their memory is the growth
//     in files, and in both processes' private memory and page tables.
//
// # A busy machine
//
// These rows confine all their processes to two CPUs, and a turn is twice -time.
// A busy process spins, and ends with the benchmark, even if that is killed. A
// call carries a struct of 64 bytes, as many as the socket does.
//
// "With half a core" puts both processes in one new cgroup, inside the
// benchmark's own, that may run for 50 ms in every 100. Its turn is 4 times
// -time. Where no such cgroup can be made, the row says why and is left out.
//
// # On the disk
//
// All files lie in TMPDIR, which must not be a tmpfs for these figures to mean anything.
//
//   - A sender waits until its message is on the disk, and nobody receives. The bare
//     append is a write to the end of a file and an fdatasync. For bbolt each message
//     is one transaction. A turn is twice -time, and starts with an empty file.
//   - The backlogs are a tenth and a ten-thousandth of -backlog. Each is opened by a
//     process that has no other handle, after a Close, with its pages in the cache.
//
// # Crowds
//
// The sizes here are for the default of -waiters, and follow it. The mailboxes
// that carry messages use SharedMemory.
//
//   - A crowd is 1,000, 10,000 or 60,000 goroutines that share a handle, in fresh
//     processes. Another process holds them up until all are asleep, and then
//     serves them. Their time to fall asleep counts, and their time to be
//     served. Senders and receivers have a capacity of 1. Loans are all accepted,
//     all requeued, and all received, in one process. There are up to three
//     rounds. A crowd that is not done within -limit is killed, and is a miss.
//   - "After a crowd" takes 10,000 through one of two like objects. The same
//     processes then work on each by turns, of a fifth of -time: with crowds of
//     100, and with operations that do not wait.
//   - Each quiet sender is a registered name that has sent one message. They all
//     live in the process of the one sender that is timed.
//   - Names are opened and closed by a process that holds no other handle, while
//     another process owns all the mailboxes.
//
// # Another revision
//
// With -beside, git, tar and go build that revision's own benchmark from the
// repository of the working directory. Its workers take turns with ours at the
// stream and the round trip of 64 B, on both lanes, and no other row runs. Code
// that is just as fast gives ratios on either side of 1, so use many -rounds.
//
// # Memory and growth
//
//   - Allocations are those of the whole of both processes in one turn of twice
//     -time. The runtime makes a few of its own, so fewer than one in 1,000
//     operations counts as none. For structs each process is counted apart, and
//     the receiver is allowed one for each string or slice.
//   - File space is the blocks allocated in the directory, with the handles
//     open and no call in progress. After traffic it has 20 times -time to come
//     back.
//   - Idle CPU is the waiting process's CPU clock, read from outside over 10
//     times -time, while another process holds the lock or sends nothing.
//   - A backlog is sent to an unbounded mailbox, and only then received. A
//     message costs the sum of both times; the smaller backlog runs before and
//     after the larger, and counts by its mean. The heap is the larger HeapSys.
//   - Each of the 4 or 64 senders is a process. They take up to three turns, of 6
//     times -time.
package main
