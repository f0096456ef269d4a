// Bench measures Pipepost beside other ways for processes to talk and to lock,
// and prints Markdown tables.
//
//	go run -tags native .    # needs g++, libzmq3-dev and libboost-dev
//	go run .                 # without ZeroMQ, Boost and the pthread mutex
//	go run . -run 'stream, 64 B' -only 'pipepost|fifo' -rounds 3
//	go run . -run 'trip, 64' -only default -time 2s -rounds 1 -cpuprofile /tmp/p
//
// The flag -h lists the others, and a -run that matches nothing lists the rows
// and their contenders. A missed target does not change the exit status; a
// damaged payload, a dead process or a hang does.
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
// worst. A ratio is the fastest named peer's median divided by ours.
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
// same Go loops as Pipepost.
//
// ZeroMQ, Boost's message_queue and the robust pthread mutex run a copy of those
// loops in C++, entered once a phase, so they pay nothing for cgo, though a Go
// program that called them would. ZeroMQ uses PUSH and PULL, or PAIR for round
// trips, over ipc://, with the capacity as both high-water marks. Its payloads
// are written and checked in its own buffers, and malloc keeps freed pages.
//
// "On one CPU" confines both processes from their start. "Beside a busy process"
// confines both, and a third that spins, to two CPUs. "After 5 ms idle" sleeps
// before each trip, and does not time the sleep.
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
