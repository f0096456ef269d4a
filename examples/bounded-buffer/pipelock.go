package main

import (
	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/sync/pipelock"
)

// A mutex and two conditions, on FIFOs. Another process may get in between a
// signal and the waiter's return, so each wait is in a loop.
type withPipelock struct {
	ring              *ring
	mutex             *pipelock.Mutex
	notFull, notEmpty *pipelock.Cond
}

func openPipelock() buffer {
	return withPipelock{
		ring:     demo.Shared[ring]("pipelock"),
		mutex:    demo.Must(pipelock.OpenMutex(demo.Path("mutex.fifo"), pipelock.Plain)),
		notFull:  demo.Must(pipelock.OpenCond(demo.Path("not-full.fifo"))),
		notEmpty: demo.Must(pipelock.OpenCond(demo.Path("not-empty.fifo"))),
	}
}

func (b withPipelock) put(item int) {
	demo.Check(b.mutex.Lock(ctx))
	for b.ring.Len == slots {
		demo.Check(b.notFull.Wait(ctx, b.mutex))
	}
	b.ring.push(item)
	demo.Check(b.notEmpty.Signal())
	demo.Check(b.mutex.Unlock())
}

func (b withPipelock) get() int {
	demo.Check(b.mutex.Lock(ctx))
	for b.ring.Len == 0 {
		demo.Check(b.notEmpty.Wait(ctx, b.mutex))
	}
	item := b.ring.pop()
	demo.Check(b.notFull.Signal())
	demo.Check(b.mutex.Unlock())
	return item
}
