package main

import (
	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/sync"
)

// The monitor holds the ring itself. Under Hansen's discipline the signalled
// process enters next, so an if is enough.
type withMonitor struct{ *sync.Monitor[ring] }

func openMonitor() buffer {
	return withMonitor{demo.Must(sync.OpenMonitor("monitor", ring{}, sync.Hansen()))}
}

func (b withMonitor) put(item int) {
	demo.Check(b.Do(ctx, func(s *sync.Section[ring]) error {
		if s.State.Len == slots {
			demo.Check(s.Wait("not full"))
		}
		s.State.push(item)
		return s.Signal("not empty")
	}))
}

func (b withMonitor) get() (item int) {
	demo.Check(b.Do(ctx, func(s *sync.Section[ring]) error {
		if s.State.Len == 0 {
			demo.Check(s.Wait("not empty"))
		}
		item = s.State.pop()
		return s.Signal("not full")
	}))
	return item
}
