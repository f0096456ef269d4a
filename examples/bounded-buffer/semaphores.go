package main

import (
	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/sync"
)

// One semaphore counts the empty slots, one the full ones, and a binary one
// guards the ring.
type withSemaphores struct {
	ring               *ring
	empty, full, mutex *sync.Semaphore
}

func openSemaphores() buffer {
	return withSemaphores{
		ring:  demo.Shared[ring]("semaphores"),
		empty: demo.Must(sync.OpenSemaphore("empty", slots)),
		full:  demo.Must(sync.OpenSemaphore("full", 0)),
		mutex: demo.Must(sync.OpenSemaphore("mutex", 1, sync.Ceiling(1))),
	}
}

func (b withSemaphores) put(item int) {
	demo.Check(b.empty.Wait(ctx)) // first, or we would sleep holding the mutex
	demo.Check(b.mutex.Wait(ctx))
	b.ring.push(item)
	demo.Check(b.mutex.Post())
	demo.Check(b.full.Post())
}

func (b withSemaphores) get() int {
	demo.Check(b.full.Wait(ctx))
	demo.Check(b.mutex.Wait(ctx))
	item := b.ring.pop()
	demo.Check(b.mutex.Post())
	demo.Check(b.empty.Post())
	return item
}
