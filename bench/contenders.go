package main

import (
	"github.com/pipepost/pipepost/mailbox"
)

// A contender is one way to pass messages, or to lock.
type contender struct {
	name string
	ours bool
	// key is its name among the contenders of program, which is "" for this one.
	key, program string
	// prepare makes what the parties share, before they start. It may be nil.
	prepare func(*session) error
	// open runs in a worker. It is nil for a native peer that is not built in.
	open func(job) (role, error)
}

func (c *contender) job(w workload) job {
	return job{workload: w, Contender: c.key, program: c.program}
}

// contenders lets a worker find its own by name.
var contenders = map[string]*contender{}

func peer(name string, prepare func(*session) error, open func(job) (role, error)) *contender {
	contenders[name] = &contender{name: name, key: name, prepare: prepare, open: open}
	return contenders[name]
}

func ours(name string, open func(job) (role, error)) *contender {
	c := peer("Pipepost "+name, nil, open)
	c.ours = true
	return c
}

var (
	pipeLane      = ours("default", over(dialBytes()))
	sharedMemory  = ours("shared memory", over(dialBytes(mailbox.SharedMemory())))
	pipeBatches   = ours("batches", over(dialBatches))
	persistent    = ours("persistent", over(dialBytes(mailbox.Persistent())))
	pipeStructs   = ours("default, typed", over(dialStructs()))
	sharedStructs = ours("shared memory, typed", over(dialStructs(mailbox.SharedMemory())))
	pipeCall      = ours("default, Call", openCall())
	sharedCall    = ours("shared memory, Call", openCall(mailbox.SharedMemory()))
	mutex         = ours("Mutex", locks(openMutex))

	fifoPolled     = peer("FIFO, polled", makeFIFOs, over(dialFIFO(polled)))
	fifoBlocking   = peer("FIFO, blocking", makeFIFOs, over(dialFIFO(blocking)))
	fifoBuffered   = peer("FIFO, buffered", makeFIFOs, over(dialBufferedFIFO))
	socketPolled   = peer("Unix socket, polled", makeRoomySockets, over(dialSocket(polled)))
	socketBlocking = peer("Unix socket, blocking", makeRoomySockets, over(dialSocket(blocking)))
	socketStock    = peer("Unix socket, stock buffer", makeSockets, over(dialSocket(blocking)))
	socketNet      = peer("Unix socket, package net", makeSockets, over(dialNet))
	bareRing       = peer("bare ring", nil, over(dialRings))
	posixQueue     = peer("POSIX queue", makeQueues, over(dialQueue))
	gobPolled      = peer("gob on a FIFO, polled", makeFIFOs, over(dialGob(polled)))
	gobBlocking    = peer("gob on a FIFO, blocking", makeFIFOs, over(dialGob(blocking)))
	netRPC         = peer("net/rpc on a socket", makeRoomySockets, openRPC)
	zeroMQ         = peer("ZeroMQ", nil, native.zeroMQ)
	boost          = peer("Boost", native.nameBoostQueues, native.boost)

	flock        = peer("flock", nil, locks(openFlock))
	pipeByte     = peer("byte in a pipe", makeToken, locks(openToken))
	sysVSem      = peer("System V semaphore", makeSemaphore, locks(openSemaphore))
	pthreadMutex = peer("robust pthread mutex", native.makeMutex, native.mutex)
)

// nativePeers is what the build tag native adds.
type nativePeers struct {
	zeroMQ, boost, mutex       func(job) (role, error)
	nameBoostQueues, makeMutex func(*session) error
	versions                   string
}
